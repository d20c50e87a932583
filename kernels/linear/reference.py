"""y = x W^T + b through PyTorch and bitsandbytes. GPUs use this form: it is cuBLAS there."""

from functools import partial

import torch

from ecusum_fast.kernels.linear.weights import NF4_BLOCK, Linear, Nf4Weight, Weight
from ecusum_fast.kernels.support.bnb import import_bitsandbytes


def prepare_linear(weight: Weight, bias: torch.Tensor | None) -> Linear:
    if not isinstance(weight, Nf4Weight):
        return partial(torch.nn.functional.linear, weight=weight, bias=bias)
    bnb = import_bitsandbytes()
    outputs, pairs = weight.codes.shape
    state = bnb.functional.QuantState(
        absmax=weight.scales.flatten(),
        shape=torch.Size((outputs, 2 * pairs)),
        code=weight.table,
        blocksize=NF4_BLOCK,
        quant_type="nf4",
        dtype=weight.dtype,
    )
    return partial(bnb.matmul_4bit, B=weight.codes.view(-1, 1), quant_state=state, bias=bias)
