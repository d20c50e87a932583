"""The coding of each format, and random GGUF tensors."""

import gguf
import numpy as np

from bench.suites.packed_linear import CODINGS

__all__ = ["CODINGS", "random_blocks"]


def random_blocks(name, *shape, seed=0):
    """Any bytes are a valid GGUF tensor, once its FP16 scales are of a sensible size."""
    kind = gguf.GGMLQuantizationType[name]
    block, size = gguf.GGML_QUANT_SIZES[kind]
    noise = np.random.default_rng(seed)
    raw = noise.integers(256, size=(np.prod(shape) // block, size), dtype=np.uint8)
    at_the_end = {"Q2_K": (80, 82), "Q3_K": (108,), "Q6_K": (208,)}
    places = at_the_end.get(name, (0, 2) if name in ("Q4_1", "Q5_1", "Q4_K", "Q5_K") else (0,))
    halves = raw.view(np.float16)
    for place in places:
        halves[:, place // 2] = noise.uniform(0.5, 1, len(raw))
    halves[:, [place // 2 for place in places]] *= 0.05 / gguf.dequantize(raw, kind).std()
    return raw.reshape(*shape[:-1], -1)
