"""Names for the arrays that pass between the layers. Shapes are documentation, never checked."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Float, Integer

# NumPy's until it is traced or placed on a device.
Array: TypeAlias = jax.Array | np.ndarray
Number: TypeAlias = float | Float[Array, ""]
Count: TypeAlias = int | np.integer | Integer[Array, ""]
Numbers: TypeAlias = Sequence[float] | Float[Array, " count"]
Point: TypeAlias = Sequence[float] | Float[Array, " dim"]
Points: TypeAlias = Sequence[Point] | Float[Array, "points dim"]

# One entry for each row of a layout, padding included.
Vector: TypeAlias = Float[jax.Array, " rows"]

Predicate: TypeAlias = Callable[[Float[np.ndarray, " dim"]], bool | np.bool_ | Array]
# A name, a tag number, or a condition on the centres of the facets.
Part: TypeAlias = str | int | Predicate
PartsByName: TypeAlias = Mapping[str, Predicate | Sequence[int] | Integer[np.ndarray, " members"]]
# The lower and the upper bound of each unknown, by its name.
Bounds: TypeAlias = Mapping[str, Sequence[float | Numbers]]
