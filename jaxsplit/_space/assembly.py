"""One set of elements with its device layout and its unit mass and stiffness matrices."""

import dataclasses
from functools import cached_property

import numpy as np
import scipy.sparse

from .._fem import forms
from .._fem.elements import Elements, Quadrature
from .._jaxtools.values import is_concrete
from .._linalg.sparse.layout import Layout
from .._mesh.topology import incidence
from .._types import Array


def node_graph(elements: Elements) -> scipy.sparse.csr_array:
    touches = incidence(elements.nodes, len(elements.points))
    graph = scipy.sparse.csr_array(touches.T.tocsr() @ touches)
    graph.indices, graph.indptr = (a.astype(np.int32) for a in (graph.indices, graph.indptr))
    return graph


class Assembly:
    """`clamped` lists the nodes whose values are prescribed."""

    def __init__(self, elements: Elements, layout: Layout, clamped: np.ndarray) -> None:
        self.elements, self.layout, self.clamped = elements, layout, clamped
        self.free = np.ones(len(elements.points), bool)
        self.free[clamped] = False

    def moved_to(self, points: Array) -> "Assembly":
        moved = Assembly(
            dataclasses.replace(self.elements, points=points), self.layout, self.clamped
        )
        moved.slots = self.slots
        if not is_concrete(points):
            moved.diagonals = self.diagonals  # only for estimates of costs
        return moved

    @cached_property
    def slots(self) -> np.ndarray:
        """Where each entry of each element matrix (cells, k, k) goes in a device matrix."""
        nodes = self.elements.nodes
        if nodes is self.layout.cells:
            return self.layout.cell_slots
        slots = np.empty((*nodes.shape, nodes.shape[1]), np.int32)
        for chunk in self.elements.chunks():
            slots[chunk] = self.layout.slots_of(nodes[chunk, :, None], nodes[chunk, None])
        return slots

    @cached_property
    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """The values of the mass and stiffness matrices."""
        mass, stiffness = np.zeros((2, self.layout.slot_count))
        for chunk in self.elements.chunks():
            rule, slots = self.elements.quadrature(chunk), self.slots[chunk].ravel()
            np.add.at(mass, slots, forms.mass(rule).ravel())
            np.add.at(stiffness, slots, forms.stiffness(rule).ravel())
        return mass, stiffness

    @cached_property
    def diagonals(self) -> tuple[np.ndarray, np.ndarray]:
        """Of those two matrices, in the order of the nodes."""
        nodes = np.arange(len(self.free))
        slots, (mass, stiffness) = self.layout.slots_of(nodes, nodes), self.matrices
        return mass[slots], stiffness[slots]

    @cached_property
    def quadrature(self) -> Quadrature:
        """For all cells at once. Only coefficients that vary need it."""
        return self.elements.quadrature()
