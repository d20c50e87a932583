"""Start a Triton kernel: compiled for GPU tensors, in the interpreter for CPU tensors."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any
from unittest import mock

import numpy as np
from triton.runtime.jit import JITFunction


@dataclass(frozen=True)
class Launch:
    """One call of a kernel. Its first argument is a tensor, and decides the device."""

    kernel: Any
    grid: tuple[int, ...]
    args: tuple[Any, ...]
    options: dict[str, Any]

    def run(self) -> None:
        if self.args[0].device.type != "cpu":
            self.kernel[self.grid](*self.args, **self.options)
            return
        # TRITON_INTERPRET only works if it is set before anything imports Triton, which a library
        # cannot arrange. Calls from one kernel function to another are redirected instead.
        redirect = mock.patch.object(JITFunction, "__call__", _call_interpreted)
        with redirect, np.errstate(all="ignore"):
            _interpreted(self.kernel.fn)[self.grid](*self.args, **self.options)


@cache
def _interpreted(function: Callable[..., Any]) -> Any:
    from triton.runtime.interpreter import InterpretedFunction

    return InterpretedFunction(function)


def _call_interpreted(function: Any, *args: Any, **kwargs: Any) -> Any:
    return _interpreted(function.fn)(*args, **kwargs)


_handlers: list[Callable[[Launch], None]] = [Launch.run]


def launch(kernel: Any, grid: tuple[int, ...], *args: Any, **options: Any) -> None:
    """Fused multiply-adds are asked for, since Triton's default differs between versions."""
    _handlers[-1](Launch(kernel, grid, args, {"enable_fp_fusion": True, **options}))


@contextmanager
def intercept(handler: Callable[[Launch], None]) -> Iterator[None]:
    """Pass launches to `handler` instead of running them, to compile them ahead of time."""
    _handlers.append(handler)
    try:
        yield
    finally:
        _handlers.pop()
