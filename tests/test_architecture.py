"""Imports follow the order of the layers, as the page on the architecture lists them."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name

from support import ROOT

FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in (ROOT / "jaxsplit").rglob("*.py")
}


def imported(module):
    """Also inside functions, and for types alone."""
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            name = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            yield from FILES.keys() & {name, *(f"{name}.{each.name}" for each in node.names)}


def test_no_import_runs_in_a_circle():
    order = TopologicalSorter({module: set(imported(module)) for module in FILES}).static_order()
    assert set(order) == set(FILES)


def test_no_import_runs_upward():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    layers = re.findall(r"^\| `(_\w+)` \|", page, re.MULTILINE)
    assert set(layers) == {name.split(".")[1] for name in FILES if name.count(".") > 1}
    rank = {name: layers.index(name.split(".")[1]) for name in FILES if name.count(".") > 1}
    upward = [(a, b) for a in rank for b in imported(a) if rank.get(b, 0) > rank[a]]
    assert not upward
