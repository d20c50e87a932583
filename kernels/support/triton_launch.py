"""Start a Triton kernel: compiled for GPU tensors, in the interpreter for CPU tensors."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any
from unittest import mock

import numpy as np
import torch
import triton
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
    return _interpreter().InterpretedFunction(function)


@cache
def _interpreter() -> Any:
    from triton.runtime import interpreter

    if triton.__version__.startswith("3.6."):
        # It turns an array of one element into a loop's bound in a way that NumPy 2.4 refuses.
        patch = interpreter._patch_lang_tensor

        def mended(tensor: Any, scope: Any) -> None:
            patch(tensor, scope)
            scope.set_attr(tensor, "__index__", lambda self: int(self.handle.data.item()))

        interpreter._patch_lang_tensor = mended
    return interpreter


def _call_interpreted(function: Any, *args: Any, **kwargs: Any) -> Any:
    return _interpreted(function.fn)(*args, **kwargs)


_handlers: list[Callable[[Launch], None]] = [Launch.run]


def launch(kernel: Any, grid: tuple[int, ...], *args: Any, **options: Any) -> None:
    """Fused multiply-adds are asked for, since Triton's default differs between versions."""
    _handlers[-1](Launch(kernel, grid, args, {"enable_fp_fusion": True, **options}))


def roomy() -> dict[str, int]:
    """Left alone, ptxas may stop short of its registers and spill. AMD has no such option."""
    return {} if torch.version.hip else {"maxnreg": 255}


def strided(x: torch.Tensor) -> tuple[torch.Tensor, int]:
    """Some columns of a matrix as a kernel takes them: in place, with the stride of their rows."""
    x = x if x.stride(1) == 1 else x.contiguous()
    return x, x.stride(0)


@contextmanager
def intercept(handler: Callable[[Launch], None]) -> Iterator[None]:
    """Pass launches to `handler` instead of running them, to compile them ahead of time."""
    _handlers.append(handler)
    try:
        yield
    finally:
        _handlers.pop()


@cache
def _capability(device: torch.device) -> int:
    if device.type != "cuda" or torch.version.hip:
        return 80
    major, minor = torch.cuda.get_device_capability(device)
    return 10 * major + minor


def has_mma(device: torch.device) -> bool:
    """Whether `tl.dot` gets matrix instructions. Before sm_80, Triton emits scalar products."""
    return _capability(device) >= 80
