"""Modules that take the place of transformers' recurrent layers and experts, on packed tokens.

Each keeps the projections and the norm of its original, and runs the rest on our kernels. As in
`attention.py`, activations are [tokens, 1, width]. The trial holds them to the originals.
"""

from typing import Any

import torch
from torch.nn.functional import silu

from ecusum_fast.engine.models.experts import STACKS, Experts, is_stacked
from ecusum_fast.engine.models.general.attention import current_step
from ecusum_fast.engine.models.placement import Placement
from ecusum_fast.engine.models.recurrent import (
    columns,
    delta_inputs,
    delta_projections,
    delta_rule,
    delta_tokens,
    filter_of,
    mamba_rule,
)
from ecusum_fast.kernels.recurrence.inputs import Tokens


class StandIn(torch.nn.Module):
    def place(self, place: Placement) -> None:
        """Move the weights that are no parameters. Those of a recurrent layer stay in float32."""
        for name in {"taps", "rule"} & vars(self).keys():
            given = getattr(self, name)
            moved = (part.to(place.device) if torch.is_tensor(part) else part for part in given)
            setattr(self, name, type(given)(*moved))


class ShortConvolution(StandIn):
    """LFM2's: out(C * conv(B * x))."""

    def __init__(self, source: Any) -> None:
        super().__init__()
        self.in_proj, self.out_proj = source.in_proj, source.out_proj
        self.taps = filter_of(source.conv, None, source.conv.weight.device)

    def forward(self, hidden_states: torch.Tensor, *_: Any, **__: Any) -> torch.Tensor:
        before, after, x = self.in_proj(hidden_states)[:, 0].chunk(3, dim=1)
        convolved = current_step().carry("convolution", before * x, self.taps)
        return self.out_proj((after * convolved)[:, None])


class Mamba2(StandIn):
    """Falcon-H1's also scales the input and the output of its first projection."""

    def __init__(self, source: Any) -> None:
        super().__init__()
        self.in_proj, self.out_proj = source.in_proj, source.out_proj
        self.norm = source.norm if getattr(source, "mamba_rms_norm", True) else None
        self.input_scale = getattr(source, "ssm_in_multiplier", 1.0)
        self.register_buffer("scales", getattr(source, "mup_vector", None))
        self.taps = filter_of(source.conv1d, source.activation, source.D.device)
        self.rule = mamba_rule(source, source.D.device)

    def forward(self, hidden_states: torch.Tensor, *_: Any, **__: Any) -> torch.Tensor:
        step, h = current_step(), self.rule.sizes
        if self.scales is None:
            projected = self.in_proj(hidden_states)
        else:
            projected = self.in_proj(hidden_states * self.input_scale) * self.scales
        gate, mixed, size = columns(projected[:, 0], h.values, h.values + 2 * h.keys, h.value_heads)
        mixed = step.carry("convolution", mixed, self.taps)
        value, key, query = columns(mixed, h.values, h.keys, h.keys)
        out = step.carry("recurrence", Tokens(query, key, value, size), self.rule)[:, None]
        out = self.norm(out, gate[:, None]) if self.norm else out * silu(gate[:, None])
        return self.out_proj(out.to(hidden_states.dtype))


class DeltaNet(StandIn):
    def __init__(self, source: Any) -> None:
        super().__init__()
        modules, orders = zip(*delta_projections(source), strict=True)
        self.projections = torch.nn.ModuleList(modules)
        self.norm, self.out_proj, device = source.norm, source.out_proj, source.A_log.device
        order = None if orders[0] is None else torch.cat([orders[0], len(orders[0]) + orders[1]])
        self.register_buffer("order", None if order is None else order.to(device))
        self.taps = filter_of(source.conv1d, source.activation, device)
        self.rule = delta_rule(source, device)

    def forward(self, hidden_states: torch.Tensor, *_: Any, **__: Any) -> torch.Tensor:
        step, h = current_step(), self.rule.sizes
        projected = torch.cat([each(hidden_states)[:, 0] for each in self.projections], dim=1)
        projected = projected if self.order is None else projected[:, self.order]  # type: ignore[index]
        mixed, gate, strength, size = delta_inputs(projected, h)
        mixed = step.carry("convolution", mixed, self.taps)
        out = step.carry("recurrence", delta_tokens(mixed, strength, size, h), self.rule)
        out = self.norm(out.reshape(-1, h.value_dim), gate.reshape(-1, h.value_dim))
        return self.out_proj(out.reshape(len(projected), 1, -1))


class GroupedExperts(StandIn):
    """It keeps its original for the activation alone."""

    def __init__(self, source: Any) -> None:
        super().__init__()
        self.experts, self.sources = Experts.of(source), [source]  # In a list, it is no child.

    def place(self, place: Placement) -> None:
        (source,), self.experts = self.sources, self.experts.placed(place)
        for name in {*source._parameters, *vars(source)} & STACKS:
            delattr(source, name)

    def forward(
        self, hidden_states: torch.Tensor, top_k_index: torch.Tensor, top_k_weights: torch.Tensor
    ) -> torch.Tensor:
        (source,) = self.sources
        activate = source._apply_gate if getattr(source, "has_gate", True) else source.act_fn
        multiply = current_step().multiply
        return self.experts(multiply, activate, hidden_states, top_k_index, top_k_weights)


_BY_CLASS: dict[str, type[StandIn]] = {
    **dict.fromkeys(["Lfm2ShortConv", "Lfm2MoeShortConv", "Lfm3ShortConv"], ShortConvolution),
    **dict.fromkeys(["NemotronHMamba2Mixer", "GraniteMoeHybridMambaLayer"], Mamba2),
    **dict.fromkeys(["FalconH1Mixer", "BambaMixer"], Mamba2),
    **dict.fromkeys(["Qwen3_5GatedDeltaNet", "Qwen3_5MoeGatedDeltaNet"], DeltaNet),
    "Qwen3NextGatedDeltaNet": DeltaNet,
}


def stand_in(module: Any) -> StandIn | None:
    if is_stacked(module):
        return GroupedExperts(module)
    kind = _BY_CLASS.get(type(module).__name__)
    return kind(module) if kind else None
