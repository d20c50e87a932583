"""Hand PyTorch's CPU tensors and a team of threads to Numba."""

from typing import Any

import numpy as np
import torch

from ecusum_fast.kernels.support.team import team, threads

__all__ = ["allocate", "as_array", "floats", "like", "strided", "team", "threads"]

# NumPy and Numba lack 16-bit floats. The integer type tells `simd.load` how to widen the bits.
_BIT_PATTERNS = {torch.bfloat16: torch.int16, torch.float16: torch.uint16}
_OS_PAGE = 4096  # Memory starts at one, so that no page of a cache lies across two.


def as_array(tensor: torch.Tensor) -> np.ndarray:
    """View a tensor without copying: BF16 as int16, FP16 as uint16, the rest as it is."""
    pattern = _BIT_PATTERNS.get(tensor.dtype)
    return (tensor if pattern is None else tensor.view(pattern)).numpy()


def floats(x: Any) -> np.ndarray:
    """Activations as a contiguous array.

    A CPU kernel takes a tensor or an array, and answers in kind. The forward pass hands arrays on,
    since wrapping them in tensors costs more than the smaller kernels do.
    """
    return np.ascontiguousarray(x if isinstance(x, np.ndarray) else x.numpy())


def strided(x: Any) -> tuple[np.ndarray, int]:
    """Some columns of an array without a copy: their first row, and the floats between rows."""
    array = x if isinstance(x, np.ndarray) else x.numpy()
    if array.strides[1] != array.itemsize:
        array = np.ascontiguousarray(array)
    return array[:1].reshape(-1), array.strides[0] // array.itemsize


def like(x: Any, result: np.ndarray) -> Any:
    return result if isinstance(x, np.ndarray) else torch.from_numpy(result)


def allocate(shape: tuple[int, ...], dtype: torch.dtype) -> torch.Tensor:
    """Like `torch.empty`. NumPy asks Linux for huge pages, which spare a stream its TLB misses."""
    size = int(np.prod(shape)) * dtype.itemsize
    memory = np.empty(size + _OS_PAGE, np.uint8)
    start = -memory.ctypes.data % _OS_PAGE
    return torch.from_numpy(memory[start : start + size]).view(dtype).view(shape)
