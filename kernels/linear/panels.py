"""Weights rearranged in the order that the CPU's tiles read them."""

import numpy as np
import torch

from ecusum_fast.kernels.linear.packed import PackedWeight
from ecusum_fast.kernels.linear.plan import PADDING, Plan
from ecusum_fast.kernels.support.host import allocate

_AT_A_TIME = 1 << 22  # weights, so that no passing copy of a large matrix is ever whole


def padded_inputs(inputs: int) -> int:
    return inputs + -inputs % PADDING


def _interleave(part: torch.Tensor, target: torch.Tensor, panel: int) -> None:
    """[outputs, blocks, items] to the bytes of [panels, blocks, items, panel], padded with 0."""
    if rest := -len(part) % panel:
        part = torch.cat([part, part.new_zeros((rest, *part.shape[1:]))])
    by_output = target.view(part.dtype).unflatten(2, (-1, panel)).permute(0, 3, 1, 2)
    by_output.copy_(part.unflatten(0, (-1, panel)))


def _write_dense(weight: torch.Tensor, target: torch.Tensor, plan: Plan) -> None:
    weight = torch.nn.functional.pad(weight, (0, -weight.shape[1] % PADDING)).contiguous()
    # Two BF16 inputs share a word, which is multiplied whole, or widened by a shift or a mask.
    items = weight.view(torch.int32) if weight.dtype == torch.bfloat16 else weight
    _interleave(items[:, None], target[:, None], plan.panel)


def _write_packed(weight: PackedWeight, target: torch.Tensor, plan: Plan) -> None:
    weight, record = weight.in_blocks_of(plan.depth), plan.record
    blocks, ends = target.unflatten(1, (-1, record["end"])), list(record.values())[1:]
    for (name, part), end in zip(weight.parts.items(), ends, strict=True):
        if name == "low" and weight.coding.e4m3:  # These are widened a byte at a time.
            part = part.view(torch.uint8)
        items = part.unflatten(1, (blocks.shape[1], -1))
        _interleave(items, blocks[..., record[name] : end], plan.panel)
        if name == "low" and plan.byte_order:
            squares = blocks[..., record[name] : end].unflatten(2, (-1, 16))
            squares.copy_(squares[..., plan.byte_order])


def allocate_panels(count: int, outputs: int, inputs: int, plan: Plan) -> torch.Tensor:
    """uint8 [count, panels, bytes], for that many matrices."""
    shape = count, -(-outputs // plan.panel), plan.weight_bytes(padded_inputs(inputs))
    return allocate(shape, torch.uint8)


def write_panels(weight: torch.Tensor | PackedWeight, target: torch.Tensor, plan: Plan) -> None:
    step = max(1, _AT_A_TIME // (weight.shape[1] * plan.panel))
    for first in range(0, len(target), step):
        rows, panels = weight[first * plan.panel : (first + step) * plan.panel], target[first:]
        if isinstance(rows, PackedWeight):
            _write_packed(rows, panels[:step], plan)
        else:
            _write_dense(rows, panels[:step], plan)


def padded_bias(bias: torch.Tensor | None, panels: torch.Tensor, plan: Plan) -> np.ndarray:
    """float32 [count, outputs padded to whole panels]."""
    padded = np.zeros((len(panels), panels.shape[1] * plan.panel), np.float32)
    if bias is not None:
        padded[:, : bias.shape[-1]] = bias.float().numpy()
    return padded
