"""The array type of the package, look-up by id, and the one way in which hot loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile with numba: cached on disk, free of the GIL, with NumPy's division by zero."""
    from flock_slam.geometry.kernel_cache import compiled

    # Left unsaid, fastmath would be inherited from whichever caller was compiled first.
    return cast(_Function, compiled(function, fastmath=False))


def fast_kernel(function: _Function) -> _Function:
    """As `kernel`, but sums may be reordered so that they vectorise. NaN keeps its meaning.

    Sum into a local variable. A sum into an array's entry is reordered or not by how near that
    array happens to lie to the others, so two runs would differ in their last digits.
    """
    from flock_slam.geometry.kernel_cache import compiled

    # Without forceinline, freshly compiled and cached code can link to differently optimised
    # copies of a callee, and a first run would differ from later ones in its last digits.
    flags = {"reassoc", "contract", "nsz"}
    return cast(_Function, compiled(function, fastmath=flags, forceinline=True))


def rows_in(increasing: Array, wanted: Array) -> Array:
    """The index of each of `wanted` in `increasing`, or -1 where it is not there."""
    if len(increasing) == 0:
        return np.full(len(wanted), -1)
    rows = np.minimum(np.searchsorted(increasing, wanted), len(increasing) - 1)
    return np.where(increasing[rows] == wanted, rows, -1)
