"""Batch jobs' limits, the cache, and platforms without METIS."""

import sys

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from support import assert_close, slow

import jaxsplit as js
from jaxsplit import _limits
from jaxsplit._linalg.direct.dissection import dissect


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/slurm/job7/step0\n", {"slurm/job7/memory.max": 2**28, "slurm/memory.max": "max"}),
        ("3:cpu:/\n2:memory:/job7\n", {"memory/job7/memory.limit_in_bytes": 2**28}),
        ("0::/not/mounted\n", {"memory.max": 2**28}),
    ],
)
def test_a_jobs_memory_limit_is_found(tmp_path, monkeypatch, membership, files):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    monkeypatch.setattr(_limits, "_GROUPS", tmp_path)
    monkeypatch.setattr(_limits, "_MEMBERSHIP", tmp_path / "membership")
    assert _limits.host_memory() == 2**28


def factor_entries(mesh, height):
    edges = mesh.cells[:, np.transpose(np.triu_indices(mesh.dim + 1, 1))].reshape(-1, 2)
    count = len(mesh.points)
    graph = scipy.sparse.csr_array((np.ones(len(edges)), edges.T), (count, count))
    leaf, depth = dissect(graph := graph + graph.T, height)
    order = np.lexsort((leaf, -depth))
    matrix = (graph + 1000 * scipy.sparse.eye_array(count))[order][:, order]
    return scipy.sparse.linalg.splu(matrix.tocsc(), "NATURAL").L.nnz


@pytest.mark.parametrize(
    ("mesh", "height"), [(lambda: js.Mesh.disk(0.03), 9), slow(lambda: js.Mesh.ball(0.2), 8)]
)
def test_the_ordering_without_metis_is_nearly_as_good(monkeypatch, mesh, height):
    pytest.importorskip("pymetis")
    with_metis = factor_entries(mesh(), height)
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert with_metis != factor_entries(mesh(), height) < 1.3 * with_metis


def test_runs_without_metis(monkeypatch):
    def run():
        space = js.discretize(js.Mesh.disk(0.15))
        return js.solve(space, js.Problem(u0=space.points[:, 0]), 0.1, 0.01, method=js.BDF2()).u

    expected = run()
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert_close(run(), expected, 1e-12)
