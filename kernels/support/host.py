"""Hand PyTorch's CPU tensors and thread count to Numba."""

import threading

import numba
import numpy as np
import torch

# NumPy and Numba lack 16-bit floats. The integer type tells `simd.load` how to widen the bits.
_BIT_PATTERNS = {torch.bfloat16: torch.int16, torch.float16: torch.uint16}
_synchronised = threading.local()  # Numba keeps a thread count for each calling thread.


def as_array(tensor: torch.Tensor) -> np.ndarray:
    """View a tensor without copying: BF16 as int16, FP16 as uint16, the rest as it is."""
    pattern = _BIT_PATTERNS.get(tensor.dtype)
    return (tensor if pattern is None else tensor.view(pattern)).numpy()


def threads() -> int:
    """How many shares a kernel splits its work into. It follows `torch.set_num_threads`."""
    wanted = torch.get_num_threads()
    count = min(wanted, numba.config.NUMBA_NUM_THREADS)
    if getattr(_synchronised, "count", None) != count:
        # The two share an OpenMP runtime, and starting Numba's pool resets it to every core.
        numba.set_num_threads(count)
        torch.set_num_threads(wanted)
        _synchronised.count = count
    return count
