"""Files that a guess would misread, where they stand beside the project."""

import json
import warnings

import numpy as np
import pytest
from commands import command
from support import SHARED, needs_shared

import jaxsplit as js

pytestmark = needs_shared
FOLDER = SHARED / "inputs"
KINDS = json.loads((FOLDER / "expected.json").read_text()) if FOLDER.is_dir() else {}
EXPECTED = {
    name: entry
    for kind in KINDS.values()
    for name, entry in kind.items()
    if "sensors" in entry or "volume" in entry
}
T = np.arange(200) / 1000
WAVE = {"sensors": ["a"], "t": T, "values": np.sin(50 * T)[:, None]}
FRF = {"sensors": ["a"], "acceleration": [True]}
EXPECTED |= {
    f"more/{name}": entry
    for name, entry in {
        "abbreviated-generate.inp": {
            "volume": 5,
            "regions": {"STEEL": 8},
            "boundaries": {"CLAMP": 5},
        },
        "cquad9.bdf": {"volume": 1.5},
        "nested-include/job.inp": {"volume": 5},
        "salome-tria7.unv": {"volume": 0.5},
        "array-named-2nd.vtk": {"volume": 4},
        "array-named-inflow.vtk": {"volume": 4},
        "unnamed-component.vtk": {"volume": 4},
        "unsigned-char-tags.vtk": {"volume": 4, "regions": {"1": 3, "2": 3, "3": 2}},
        "thermocouple-T1.tdms": WAVE,
        "thermocouple-T1.csv": WAVE | {"sensors": ["b"]},
        "sensors-T1-T2.tdms": WAVE | {"sensors": ["T1"]},
        "dt-in-model-units.mat": WAVE | {"t": 1000 * T, "options": {"time_unit": "ms"}},
        "acceleration-in-mm.uff": WAVE | FRF | {"values": WAVE["values"] / 1000},
        "acceleration-cp1252.uff": WAVE | FRF | {"options": {"scale": 1}},
        "frf-g-per-N.uff": FRF | {"first": [9.80665 * (1 + 2j)]},
        "minus-z.uff": {
            "sensors": ["1", "2"],
            "acceleration": [True] * 2,
            "first": [-1 - 2j, 1 + 2j],
        },
        "frf-kgf.uff": FRF | {"first": [(1 + 2j) / 9.80665]},
        "apparent-mass.uff": FRF | {"first": [1 / (1 + 2j)]},
    }.items()
}


@pytest.mark.parametrize("name", EXPECTED)
def test_the_right_answer(name, tmp_path):
    entry, path = EXPECTED[name], FOLDER / name
    status, shown = command("inspect", path, "--out", tmp_path)
    assert status == 0 and ("vertices" in shown) == ("volume" in entry), shown
    if "volume" in entry:
        mesh = js.Mesh.read(path)
        assert mesh.volume == pytest.approx(entry["volume"])
        for kind in ("regions", "boundaries"):
            for part, count in entry.get(kind, {}).items():
                assert len(getattr(mesh, kind)[part]) == count
        return
    kind = js.Spectrum if "frequency" in entry or "first" in entry else js.Measurements
    files = {entry["sensors"][0]: path} if entry.get("by_sensor") else path
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        data = kind.read(files, dict.fromkeys(entry["sensors"], (0, 0)), **entry.get("options", {}))
    values = data.values[:, [data.names.index(name) for name in entry["sensors"]]]
    for key in ("velocity", "acceleration"):
        assert getattr(data, key).tolist() == entry.get(key, [False] * len(data.names))
    if "refuse_or_warn_with" in entry:
        assert any(entry["refuse_or_warn_with"][0] in str(each.message) for each in given)
    elif "first" in entry:
        assert values[0] == pytest.approx(entry["first"])
    elif "t" in entry:
        np.testing.assert_allclose(data.t, entry["t"], atol=entry.get("atol", 1e-12))
        np.testing.assert_allclose(values, np.array(entry["values"], float), 1e-5, 1e-12)
    else:
        assert data.frequency == pytest.approx(entry["frequency"])
        assert values[:, 0] == pytest.approx(np.add(entry["real"], 1j * np.array(entry["imag"])))


def test_complex_modes_with_rotations():
    modes = js.Resonances.read(FOLDER / "more" / "complex-modes-6dof.uff")
    assert [*modes.frequency, *modes.damping_ratio] == pytest.approx([10, 0.02], rel=1e-5)
