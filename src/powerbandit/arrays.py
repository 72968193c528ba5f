"""Array types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

Array = NDArray[Any]
"""An array over the batch that may be traced: a real one, or the `compiler.symbols.Symbol` that stands in for it."""
ArrayLike = Array | float
"""An `Array`, or one number that holds for the whole batch."""
ArrayTree = Any
"""Dictionaries, lists, tuples and dataclasses of `Array`s, such as a policy's state."""
