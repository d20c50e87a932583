"""Compile CPU kernels with Numba, and keep the machine code on disk."""

import hashlib
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from numba.core import caching, event

logger = logging.getLogger(__name__)

# Numba invalidates its cache only when a kernel's own file changes. Kernels inline helpers from
# other files, so the name of each cache entry carries a digest of all of them.
_SOURCES = sorted(Path(__file__).resolve().parents[1].glob("*/*.py"))
_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in _SOURCES if "triton" not in path.stem)
).hexdigest()[:10]


class _Announcer(event.Listener):
    """Numba raises the event only for what its cache lacks."""

    told = False

    def on_start(self, compiling: Any) -> None:
        if not self.told and compiling.data["dispatcher"].__qualname__.endswith(_DIGEST):
            self.told = True
            logger.info("Compiling CPU kernels, which takes up to a minute. Later runs reuse them.")

    def on_end(self, _compiled: Any) -> None:
        """There is no telling which kernel is the last."""


event.register("numba:compile", _Announcer())


class _LockedCache(caching.FunctionCache):
    """Numba numbers a function's variants as it saves them, without a lock.

    Two jobs that start together could give two variants one file, and a later run would load
    code for another storage type or another CPU.
    """

    @contextmanager
    def _locked(self) -> Iterator[None]:
        with ExitStack() as stack:
            with suppress(OSError, NotImplementedError):  # Not every file system has locks.
                stack.enter_context(FileLock(Path(self.cache_path, "kernels.lock"), mode=0o666))
            yield

    def load_overload(self, *arguments: Any) -> Any:
        with self._locked():
            return super().load_overload(*arguments)

    def save_overload(self, *arguments: Any) -> None:
        with self._locked():
            super().save_overload(*arguments)


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Decorate a function that Python calls. Its machine code is cached between runs."""

    def compile_lazily(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{_DIGEST}"
        dispatcher = numba.njit(**{"nogil": True, "error_model": "numpy", **options})(function)
        with suppress(RuntimeError):  # Neither the install nor the home folder is writable.
            dispatcher._cache = _LockedCache(function)
        return dispatcher

    return compile_lazily


def helper(function: Callable[..., Any]) -> Any:
    """Decorate a function that only kernels call. It allocates nothing and counts no references."""
    return numba.njit(function, error_model="numpy", _nrt=False, no_cpython_wrapper=True)


def allocating_helper(function: Callable[..., Any]) -> Any:
    """Decorate a helper that makes arrays. Its code is cached as part of its caller's."""
    return numba.njit(function, error_model="numpy")
