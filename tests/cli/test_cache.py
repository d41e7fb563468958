"""The command's cache, and the user's matplotlibrc. Neither may change a result or end a run."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from commands import CASE, table

from jaxsplit import _limits
from jaxsplit._cli.cache import Cache

FOLDER = "jax_compilation_cache_dir"


@pytest.fixture
def settings(monkeypatch, tmp_path):
    """What the cache asks of JAX, which stays as it is."""
    asked = {}
    monkeypatch.setattr(jax.config, "update", asked.__setitem__)
    monkeypatch.setenv("JAXSPLIT_CACHE", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    return asked


def filled(tmp_path, *names):
    cache, (folder,) = Cache(), tmp_path.iterdir()
    for age, name in enumerate(names):
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, (cache._began + 10 - age,) * 2)
    cache.close()
    return folder


def test_an_address_is_left_to_jax(settings, monkeypatch, tmp_path):
    monkeypatch.setenv("JAXSPLIT_CACHE", "gs://bucket/cache")
    Cache().close()
    assert settings == {FOLDER: "gs://bucket/cache"}
    assert not list(tmp_path.iterdir())


def test_the_oldest_entries_go_and_other_files_stay(settings, monkeypatch, tmp_path):
    monkeypatch.setattr(_limits, "CACHE_BYTES", 250)
    folder = filled(tmp_path, "a-cache", "b-cache", "c-cache", "notes")
    kept = {path.name for path in folder.iterdir() if path.suffix != ".crc"}
    assert (kept, settings[FOLDER]) == ({"a-cache", "b-cache", "notes"}, str(folder))


def test_changed_and_foreign_entries_go(settings, tmp_path):
    folder = filled(tmp_path, "a-cache", "b-cache")
    (folder / "b-cache").write_bytes(bytes(99) + b"\x01")
    (folder / "c-cache").write_bytes(bytes(100))
    Cache()
    assert [path.name for path in folder.glob("*-cache")] == ["a-cache"]


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_to_is_not_used(settings, tmp_path, capsys):
    tmp_path.chmod(0o777)
    Cache().close()
    assert settings == {FOLDER: None}
    assert "others can write" in capsys.readouterr().err


def test_a_file_in_the_folders_place_is_no_error(settings, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXSPLIT_CACHE", str(tmp_path / "file"))
    Cache().close()
    assert settings == {FOLDER: None}


def test_a_flipped_bit_and_a_hostile_matplotlibrc_change_nothing(tmp_path):
    case = CASE + '[accuracy]\nestimate = false\n[solver]\nengine = "jax"\n[method]\nname = "bdf2"'
    (tmp_path / "case.toml").write_text(case)
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\nsavefig.dpi: 90000\n")
    environment = os.environ | {"JAXSPLIT_CACHE": str(tmp_path / "cache")}

    def run():
        command = [sys.executable, "-m", "jaxsplit", "run", "case.toml", "--overwrite"]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)
        assert (done.returncode, b"cache" in done.stderr) == (0, False), done.stderr
        return table(tmp_path / "case-results" / "sensors.csv")

    before, entries = run(), list(tmp_path.glob("cache/*/*-cache"))
    assert entries
    for path in entries:
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content)
    np.testing.assert_array_equal(run(), before)
