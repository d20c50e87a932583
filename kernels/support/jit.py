"""Compile CPU kernels with Numba, and keep the machine code on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# Numba invalidates its cache only when a kernel's own file changes. Kernels inline helpers from
# other files, so the name of each cache entry carries a digest of all of them.
_SOURCES = sorted(Path(__file__).resolve().parents[1].glob("*/*.py"))
_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in _SOURCES if "triton" not in path.stem)
).hexdigest()[:10]


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Decorate a function that Python calls. Its machine code is cached between runs."""

    def compile_lazily(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{_DIGEST}"
        common = {"nogil": True, "error_model": "numpy", **options}
        try:
            return numba.njit(cache=True, **common)(function)
        except RuntimeError:  # Neither the install nor the home folder is writable.
            return numba.njit(**common)(function)

    return compile_lazily


def helper(function: Callable[..., Any]) -> Any:
    """Decorate a function that only kernels call. It allocates nothing and counts no references."""
    return numba.njit(function, error_model="numpy", _nrt=False, no_cpython_wrapper=True)
