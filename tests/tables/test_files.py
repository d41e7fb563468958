"""Small files of the kinds that instruments and meshers write, with their right answers."""

import json
import warnings

import numpy as np
import pytest
from support import DATA

import jaxsplit as js

FOLDER = DATA / "inputs"
KINDS = json.loads((FOLDER / "expected.json").read_text())
EXPECTED = KINDS["tables"] | KINDS["meshes"]
# Both of its triangles have the tag 5.
EXPECTED["gmsh-binary.vtk"]["regions"] = {"5": 2}


@pytest.mark.parametrize("name", EXPECTED)
def test_the_right_answer_or_the_cause(name, capfd):
    entry, found = EXPECTED[name], None
    options = entry.get("options", {})
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        try:
            if "sensors" in entry:
                read = js.Measurements.read if "t" in entry else js.Measurements.from_csv
                found = read(FOLDER / name, dict.fromkeys(entry["sensors"], (0, 0)), **options)
            else:
                found = js.Mesh.read(FOLDER / name, **{k: FOLDER / v for k, v in options.items()})
            said = " ".join(str(each.message) for each in given)
        except js.InputError as error:
            said = str(error).replace(name, "")
    assert capfd.readouterr() == ("", "")
    if words := entry.get("refuse_with", entry.get("refuse_or_warn_with")):
        assert any(word in said for word in words), said
        assert found is None or "refuse_with" not in entry
        return
    assert found is not None, said
    if "t" in entry:
        np.testing.assert_allclose(found.t, entry["t"], atol=1e-18)
        np.testing.assert_allclose(found.values, entry["values"])
        assert found.velocity.tolist() == entry.get("velocity", [False] * len(found.names))
        return
    sizes = found.dim, len(found.points), len(found.cells), found.volume
    assert sizes == pytest.approx([entry[key] for key in ("dim", "vertices", "cells", "volume")])
    assert said == ""
    for kind in ("regions", "boundaries"):
        for part, count in entry.get(kind, {}).items():
            assert len(getattr(found, kind)[part]) == count
