"""y = x W_e^T + b_e for each pair of a token and an expert e: `linear`'s tiles, as one job."""

from typing import Any, NamedTuple

import numpy as np
import torch

from ecusum_fast.kernels.experts import inputs
from ecusum_fast.kernels.experts.inputs import ExpertWeights, Groups, Mxfp4Weight, PackedExperts
from ecusum_fast.kernels.linear.cpu import choose_plan, order_of
from ecusum_fast.kernels.linear.cpu_routines import routines
from ecusum_fast.kernels.linear.cpu_tasks import (
    GROUP,
    ROWS,
    multiply_block,
    pack_rows,
    packed_width,
)
from ecusum_fast.kernels.linear.packed import Coding, PackedWeight
from ecusum_fast.kernels.linear.panels import allocate_panels, padded_bias, write_panels
from ecusum_fast.kernels.linear.weights import Product
from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.host import floats, like, team
from ecusum_fast.kernels.support.jit import helper, kernel
from ecusum_fast.kernels.support.tasks import run_tasks
from ecusum_fast.kernels.support.vector_ir import LINE

_MXFP4 = Coding(4, inputs.MX_BLOCK, table=tuple(inputs.E2M1))


class PanelExperts(NamedTuple):
    arrays: tuple[np.ndarray, ...]  # the inputs' order, each expert's panels and bias, the plan
    outputs: int


def _one(weight: Any, expert: int) -> torch.Tensor | PackedWeight:
    if isinstance(weight, Mxfp4Weight):
        codes = torch.stack([weight.codes[expert] & 15, weight.codes[expert] >> 4], dim=2)
        return PackedWeight.of(_MXFP4, codes.flatten(1), scales=weight.scales(expert).bfloat16())
    return weight.packed(expert) if isinstance(weight, PackedExperts) else weight[expert]


def prepare_experts(weights: ExpertWeights, product: Product = "auto") -> PanelExperts:
    (weight, bias), first = weights, _one(weights.weight, 0)
    plan, (count, outputs, width) = choose_plan(first, product)[0], weight.shape
    panels = allocate_panels(count, outputs, width, plan)
    for expert in range(count):
        write_panels(_one(weight, expert), panels[expert], plan)
    arrays = order_of(first), panels.numpy(), padded_bias(bias, panels, plan), routines(plan)
    return PanelExperts(arrays, outputs)


@helper
def _pack_span(arguments: Any, task: int, thread: int) -> None:
    x, order, packed, plan, spans = arguments
    start, stop, one = spans[task, 1], spans[task, 2], np.int64(1)
    packed += start * packed_width(plan, x.shape[1])
    pack_rows((x[start:stop], order, packed, plan, one, one), np.int64(0), thread)


@helper
def _multiply_span(arguments: Any, task: int, thread: int) -> None:
    packed, width, weights, bias, out, plan, spans, groups = arguments
    span, one = spans[task // groups], np.int64(1)
    expert, start, stop = span[0], span[1], span[2]
    packed += start * packed_width(plan, width)
    job = packed, width, weights[expert], bias[expert], out[start:stop], plan, one, groups
    multiply_block(job, task % groups, thread)


@kernel()
def _experts(x: Any, arrays: Any, starts: Any, out: Any, crew: Any) -> None:
    """`x` and `out` are in the order of the experts. A span is up to ROWS rows of one of them."""
    (pairs, width), (order, weights, bias, plan), count = x.shape, arrays, 0
    spans = np.empty((len(starts) + pairs // ROWS, 3), np.int64)
    for expert in range(len(starts) - 1):
        for start in range(starts[expert], starts[expert + 1], ROWS):
            spans[count, 0], spans[count, 1] = expert, start
            spans[count, 2], count = min(start + ROWS, starts[expert + 1]), count + 1
    scratch = np.empty(pairs * packed_width(plan, width) + LINE, np.uint8)
    packed, groups = simd.address(simd.aligned(scratch)), (weights.shape[1] + GROUP - 1) // GROUP
    run_tasks(crew, count, _pack_span, (x, order, packed, plan, spans))
    job = packed, width, weights, bias, out, plan, spans, groups
    run_tasks(crew, count * groups, _multiply_span, job)
    simd.keep_alive(scratch)


def experts(x: Any, weights: PanelExperts, groups: Groups) -> Any:
    """See `reference.experts`. A pair's result is the same, bit for bit, in any batch."""
    order = groups.order.numpy()
    ranked, out = (np.empty((len(order), weights.outputs), np.float32) for _ in range(2))
    if len(order):
        rows = floats(x)[order // (len(order) // len(x))]
        _experts(rows, weights.arrays, groups.starts.numpy(), ranked, team())
        out[order] = ranked
    return like(x, out)
