"""Closed-form inverses of stacked matrices of size 1 to 3, for NumPy or `jax.numpy`."""

from typing import Any

import numpy as np


def inverse_and_determinant(m: Any, xp: Any = np) -> tuple[Any, Any]:
    size = m.shape[-1]
    if size == 1:
        return 1 / m, m[..., 0, 0]
    if size == 2:
        entries = [m[..., 1, 1], -m[..., 0, 1], -m[..., 1, 0], m[..., 0, 0]]
        adjugate = xp.stack(entries, axis=-1).reshape(m.shape)
    else:
        columns = [xp.cross(m[..., i - 2, :], m[..., i - 1, :]) for i in range(3)]
        adjugate = xp.stack(columns, axis=-1)
    determinant = xp.einsum("...i,...i", m[..., 0, :], adjugate[..., 0])
    return adjugate / determinant[..., None, None], determinant
