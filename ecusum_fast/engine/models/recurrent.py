"""Read transformers' recurrent layers into what the kernels take, for either forward pass."""

from typing import Any

import torch

from ecusum_fast.engine.models.placement import Outputs
from ecusum_fast.errors import UsageError
from ecusum_fast.kernels.convolution.inputs import Filter
from ecusum_fast.kernels.recurrence.inputs import Heads, Rule, Tokens


def in_float32(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    """Return a copy, for small weights whose rounding would be felt at every token."""
    return tensor.detach().to(device, torch.float32, copy=True).contiguous()


def filter_of(convolution: Any, activation: str | None, device: torch.device) -> Filter:
    if activation not in (None, "silu", "swish"):
        raise UsageError(f"this model uses {activation} in a convolution, which is not supported")
    bias = None if convolution.bias is None else in_float32(convolution.bias, device)
    return Filter(in_float32(convolution.weight[:, 0].T, device), bias, activation is not None)


def _rule(module: Any, heads: Heads, device: torch.device) -> Rule:
    return Rule(heads, -in_float32(module.A_log, device).exp(), in_float32(module.dt_bias, device))


def delta_rule(module: Any, device: torch.device) -> Rule:
    sizes = module.num_k_heads, module.num_v_heads, module.head_k_dim, module.head_v_dim
    return _rule(module, Heads(*sizes), device)


def mamba_rule(module: Any, device: torch.device) -> Rule:
    sizes = module.n_groups, module.num_heads, module.ssm_state_size, module.head_dim
    low, high = map(float, module.time_step_limit)
    rule = _rule(module, Heads(*sizes, delta=False), device)
    return rule._replace(skip=in_float32(module.D, device), limits=(low, high))


def by_part(heads: int, widths: list[int]) -> list[torch.Tensor]:
    """Return the outputs of each part, where each head's outputs are parts of those widths."""
    outputs = torch.arange(heads * sum(widths), device="cpu").view(heads, -1)
    return [part.flatten() for part in outputs.split(widths, dim=1)]


def delta_projections(module: Any) -> list[Outputs]:
    """They give the query, key, value, gate, strength and step. Qwen3-Next stores them by head."""
    if hasattr(module, "in_proj_qkv"):
        return [Outputs(getattr(module, f"in_proj_{name}")) for name in ("qkv", "z", "b", "a")]
    heads, group = module.num_k_heads, module.num_v_heads // module.num_k_heads
    widths = [module.head_k_dim] * 2 + [group * module.head_v_dim] * 2
    return [
        Outputs(module.in_proj_qkvz, torch.cat(by_part(heads, widths))),
        Outputs(module.in_proj_ba, torch.cat(by_part(heads, [group, group]))),
    ]


def columns(x: Any, *widths: int) -> list[Any]:
    """Return views of the first columns of a tensor or an array, cut to those widths."""
    return [x[:, sum(widths[:index]) :][:, :width] for index, width in enumerate(widths)]


def delta_inputs(projected: Any, h: Heads) -> list[Any]:
    """Return what is convolved, the gate, the strength and the step."""
    return columns(projected, 2 * h.keys + h.values, h.values, h.value_heads, h.value_heads)


def delta_tokens(convolved: Any, strength: Any, step: Any, h: Heads) -> Tokens:
    query, key, value = columns(convolved, h.keys, h.keys, h.values)
    return Tokens(query, key, value, step, strength)
