"""Compilation of the inner loops, and the array types that they take."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Compile at the first call, and keep the machine code on disk where a folder can be written."""
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Callable[_Arguments, _Result], numba.njit(cache=True, **options)(function))
    except RuntimeError:  # numba found no writable cache folder
        return cast(Callable[_Arguments, _Result], numba.njit(**options)(function))
