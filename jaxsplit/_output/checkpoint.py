"""The checkpoint file: NumPy arrays in users' order and a JSON record, without pickles."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._running.run import StoredState
from .files import replacing

VERSION = 1


class Checkpoint(NamedTuple):
    state: StoredState
    record: dict[str, Any]
    more: dict[str, np.ndarray]  # what the output needs to go on; any of it may be missing

    def write(self, path: Path) -> None:
        record = np.array(json.dumps(self.record))
        with replacing(path) as temporary, temporary.open("wb") as file:
            arrays: Any = {
                k: v for k, v in (self.state._asdict() | self.more).items() if v is not None
            }
            np.savez(file, version=VERSION, record=record, **arrays)

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                if (version := int(arrays["version"])) == VERSION:
                    state = StoredState(
                        **{n: arrays[n] for n in StoredState._fields if n in arrays}
                    )
                    known = "version", "record", *StoredState._fields
                    more = {name: arrays[name] for name in arrays if name not in known}
                    return cls(state, json.loads(str(arrays["record"])), more)
        except (ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
            raise InputError(f"'{path}' is damaged. Start again with --overwrite.") from None
        raise InputError(f"'{path}' has version {version}, from a newer jaxsplit. Upgrade it.")
