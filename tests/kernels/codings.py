"""The coding of each format, with the type of its scales."""

import gguf
import numpy as np
import torch

from ecusum_fast.kernels.linear.packed import Coding
from ecusum_fast.models.quantized.gguf_blocks import BLOCK_TYPES

CODINGS = {name: (kind.coding, torch.float16) for name, kind in BLOCK_TYPES.items()}
CODINGS |= {
    "awq": (Coding(4, 128, None), torch.float16),
    "int8": (Coding(8, 256, None), torch.bfloat16),
    "fp8": (Coding(8, 128, e4m3=True), torch.float32),
    "nf4": (Coding(4, 64, table=tuple(torch.linspace(-1, 1, 16).sinh().tolist())), torch.float32),
}


def random_blocks(name, *shape):
    """Any bytes are a valid GGUF tensor, once its FP16 scales are of a sensible size."""
    kind = gguf.GGMLQuantizationType[name]
    block, size = gguf.GGML_QUANT_SIZES[kind]
    noise = np.random.default_rng(sum(shape))
    raw = noise.integers(256, size=(np.prod(shape) // block, size), dtype=np.uint8)
    at_the_end = {"Q2_K": (80, 82), "Q3_K": (108,), "Q6_K": (208,)}
    places = at_the_end.get(name, (0, 2) if name in ("Q4_1", "Q5_1", "Q4_K", "Q5_K") else (0,))
    halves = raw.view(np.float16)
    for place in places:
        halves[:, place // 2] = noise.uniform(0.5, 1, len(raw))
    halves[:, [place // 2 for place in places]] *= 0.05 / gguf.dequantize(raw, kind).std()
    return raw.reshape(*shape[:-1], -1)
