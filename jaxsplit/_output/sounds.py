"""Sensors' traces as WAV files."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._limits import require_memory
from .files import replacing

PATTERN = "sensor-*.wav"
_RATE, _PEAK = 48_000, 0.9


def write_sounds(folder: Path, names: Sequence[str], step: float, values: np.ndarray) -> float:
    """`values` (times, sensors) are `step` seconds apart. Returns the value at full scale.

    All files share it, so that they can be compared by ear.
    """
    from scipy.interpolate import CubicSpline  # slow to import
    from scipy.io import wavfile
    from scipy.signal import resample_poly

    # Interpolated at a multiple of the rate first, so that what is too high can be filtered out.
    t, times = step * np.arange(len(values)), math.ceil(1 / (step * _RATE))
    count = math.floor(t[-1] * _RATE * times) + 1
    require_memory("The WAV files", 40 * count, "Set time.unit to the model's unit of time.")
    full_scale, taken = float(np.abs(values).max(initial=0) or 1) / _PEAK, set[str]()
    for index, (name, trace) in enumerate(zip(names, values.T, strict=True), 1):
        sound = CubicSpline(t, trace / full_scale)(np.arange(count) / (_RATE * times))
        stem = re.sub(r"[^\w-]", "_", name)[:80]
        stem += f"-{index}" * (stem.casefold() in taken)
        taken.add(stem.casefold())
        with replacing(folder / PATTERN.replace("*", stem)) as temporary:
            wavfile.write(temporary, _RATE, resample_poly(sound, 1, times).astype(np.float32))
    return full_scale
