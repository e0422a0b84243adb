"""The one place that decides how kernels are compiled and cached."""

import sys
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function that may allocate arrays. It releases the GIL."""
    return _compiled(function, nogil=True)


def bare_kernel(function: Function) -> Function:
    """Compile a hot function that allocates nothing, so that its array views count no references."""
    return _compiled(function, _nrt=False)


def bare_part(function: Function) -> Function:
    """Like `bare_kernel`, for a small function that belongs inside its callers' loops."""
    return _compiled(function, _nrt=False, forceinline=True)


def view(function: Function) -> Function:
    """For a function that returns a slice, which a bare kernel may not: its body is pasted into its callers."""
    return _compiled(function, inline="always")


def _compiled(function: Function, **options: bool | str) -> Function:
    # Numba names its cache files after the function, and misses edits to a callee in another file.
    function.__qualname__ += f"_{_fingerprint(function.__module__):08x}"
    try:
        return cast(Function, numba.njit(cache=True, error_model="numpy", **options)(function))
    except RuntimeError:  # Neither the install nor the user's cache folder can be written.
        return cast(Function, numba.njit(error_model="numpy", **options)(function))


@cache
def _fingerprint(module_name: str) -> int:
    """A checksum of a module's source, and that of each module whose kernels it imports."""
    module = sys.modules[module_name]
    source = Path(module.__file__ or "")
    checksum = zlib.crc32(source.read_bytes()) if source.is_file() else 0
    callees = {value.__module__ for value in vars(module).values() if is_jitted(value)} - {module_name}
    return zlib.crc32(repr([_fingerprint(name) for name in sorted(callees)]).encode(), checksum)
