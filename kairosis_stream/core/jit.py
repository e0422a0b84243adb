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
    """Like `bare_part`, for a function that returns a `window`, which Numba forbids to a bare one."""
    return _compiled(function, _nrt=True, forceinline=True)


def twin(intrinsic: Any) -> Callable[[Function], Function]:
    """Put a Numba intrinsic in the place of a plain function, unless the JIT is off."""
    disabled = numba.config.DISABLE_JIT  # type: ignore[attr-defined]
    return lambda plain: plain if disabled else intrinsic


def direct(function: Function, *example: Any) -> Function:
    """A kernel without Numba's look at the arguments' types on each call. They must be those of `example`."""
    compile_for = getattr(function, "compile", None)
    return compile_for(tuple(map(numba.typeof, example))) if compile_for else function


def _compiled(function: Function, **options: Any) -> Function:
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
    callees = {value.__module__ for value in vars(module).values() if _is_kernel(value)} - {module_name}
    return zlib.crc32(repr([_fingerprint(name) for name in sorted(callees)]).encode(), checksum)


def _is_kernel(value: Any) -> bool:
    """A compiled function, or an intrinsic."""
    return is_jitted(value) or type(value).__module__ == "numba.core.extending"
