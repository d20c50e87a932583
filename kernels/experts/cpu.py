"""y = x W_e^T + b_e for each pair of a token and an expert e: `linear`'s tiles, as one job."""

from typing import Any, NamedTuple

import numpy as np
import torch

from ecusum_fast.kernels.experts.inputs import E2M1, ExpertWeights, Groups, Mxfp4Weight
from ecusum_fast.kernels.linear.cpu import GROUP, ROWS, multiply_block, pack_rows
from ecusum_fast.kernels.linear.panels import Panels, to_panels
from ecusum_fast.kernels.linear.weights import Nf4Weight, Weight
from ecusum_fast.kernels.support.host import allocate, floats, like, team
from ecusum_fast.kernels.support.jit import helper, kernel
from ecusum_fast.kernels.support.microkernel import DEPTH
from ecusum_fast.kernels.support.tasks import run_tasks
from ecusum_fast.kernels.support.vector_ir import LANES


class PanelExperts(NamedTuple):
    panels: Panels  # each with a first axis of experts
    outputs: int


def _one(weight: torch.Tensor | Mxfp4Weight, expert: int) -> Weight:
    """MXFP4 is NF4's layout with another table, shorter blocks and its nibbles swapped."""
    if not isinstance(weight, Mxfp4Weight):
        return weight[expert]
    codes = weight.codes[expert]
    table = torch.tensor(E2M1)
    return Nf4Weight((codes << 4) | (codes >> 4), weight.scales(expert), table, torch.float32)


def prepare_experts(weights: ExpertWeights) -> PanelExperts:
    (weight, bias), stacks = weights, list[np.ndarray]()
    count, outputs, _ = weight.shape
    for expert in range(count):
        parts = to_panels(_one(weight, expert), None if bias is None else bias[expert])
        stacks = stacks or [
            allocate((count * part.nbytes,), torch.uint8)
            .numpy()
            .view(part.dtype)
            .reshape(count, *part.shape)
            for part in parts
        ]
        for stack, part in zip(stacks, parts, strict=True):
            stack[expert] = part
    return PanelExperts(Panels(*stacks), outputs)


@helper
def _pack_span(arguments: Any, task: int, thread: int) -> None:
    x, packed, width, spans = arguments
    start, stop, one = spans[task, 1], spans[task, 2], np.int64(1)
    pack_rows((x[start:stop], packed[start * width :], width, one, one), np.int64(0), thread)


@helper
def _multiply_span(arguments: Any, task: int, thread: int) -> None:
    packed, width, inputs, (weights, scales, table, bias), out, spans, groups = arguments
    span = spans[task // groups]
    expert, start, stop = span[0], span[1], span[2]
    job = (
        packed[start * width :], width, inputs, weights[expert], scales[expert], table[expert],
        bias[expert], out[start:stop], np.int64(1), groups,
    )  # fmt: skip
    multiply_block(job, task % groups, thread)


@kernel()
def _experts(x: Any, panels: Any, starts: Any, out: Any, crew: Any) -> None:
    """`x` and `out` are in the order of the experts. A span is up to ROWS rows of one of them."""
    (pairs, inputs), count = x.shape, 0
    spans = np.empty((len(starts) + pairs // ROWS, 3), np.int64)
    for expert in range(len(starts) - 1):
        for start in range(starts[expert], starts[expert + 1], ROWS):
            spans[count, 0], spans[count, 1] = expert, start
            spans[count, 2], count = min(start + ROWS, starts[expert + 1]), count + 1
    width = (inputs + DEPTH - 1) // DEPTH * DEPTH
    packed = np.empty(pairs * width + LANES, np.float32)
    run_tasks(crew, count, _pack_span, (x, packed, width, spans))
    groups = (panels[0].shape[1] + GROUP - 1) // GROUP
    job = packed, width, inputs + inputs % 2, panels, out, spans, groups
    run_tasks(crew, count * groups, _multiply_span, job)


def experts(x: Any, weights: PanelExperts, groups: Groups) -> Any:
    """See `reference.experts`. A pair's result is the same, bit for bit, in any batch."""
    order = groups.order.numpy()
    ranked, out = (np.empty((len(order), weights.outputs), np.float32) for _ in range(2))
    if len(order):
        rows = floats(x)[order // (len(order) // len(x))]
        _experts(rows, tuple(weights.panels), groups.starts.numpy(), ranked, team())
        out[order] = ranked
    return like(x, out)
