"""Compilation of the inner loops, and the array types that they take."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# numba discards cached code when a function's own file changes, but not when one that it calls does. So the
# cache is named after all the compiled files.
_SOURCES = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_VERSION = zlib.crc32(b"".join(source for source in _SOURCES if b"\n@compiled" in source))


def compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Compile at the first call, and keep the machine code on disk where a folder can be written."""
    function.__qualname__ += f"_{_VERSION:08x}"
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(Callable[_Arguments, _Result], numba.njit(cache=True, **options)(function))
    except RuntimeError:  # numba found no writable cache folder
        return cast(Callable[_Arguments, _Result], numba.njit(**options)(function))
