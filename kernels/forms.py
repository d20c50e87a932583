"""One form of every operation, gathered under a back end's name."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from ecusum_fast.kernels.attention.paging import LayerCache
from ecusum_fast.kernels.convolution import reference as convolving
from ecusum_fast.kernels.divergence import reference as diverging
from ecusum_fast.kernels.embedding import reference as embedding
from ecusum_fast.kernels.experts import reference as mixing
from ecusum_fast.kernels.gate import reference as gating
from ecusum_fast.kernels.greedy import reference as likeliest
from ecusum_fast.kernels.linear.weights import Linear, Product
from ecusum_fast.kernels.recurrence import reference as recurring
from ecusum_fast.kernels.score import reference as scoring

OPERATIONS: tuple[str, ...] = ("decode_step", "greedy", "attention", "rotary", "norm", "activation")
OPERATIONS += ("convolution", "recurrence", "gate", "experts", "score", "divergence")


@dataclass(frozen=True)
class Kernels:
    """Each operation's contract is the docstring in its `reference.py`."""

    name: str
    decode_step: Callable[..., None]
    attention: Callable[..., torch.Tensor]
    rotary: Callable[..., torch.Tensor]
    norm: Callable[..., tuple[torch.Tensor, torch.Tensor]]
    activation: Callable[..., torch.Tensor]
    prepare_linear: Callable[..., Linear]
    allocate_cache: Callable[..., LayerCache]
    embed: Callable[..., Any] = embedding.embed
    greedy: Callable[..., None] = likeliest.greedy
    convolution: Callable[..., torch.Tensor] = convolving.convolution
    recurrence: Callable[..., torch.Tensor] = recurring.recurrence
    gate: Callable[..., torch.Tensor] = gating.gate
    experts: Callable[..., torch.Tensor] = mixing.experts
    prepare_experts: Callable[..., Any] = mixing.prepare_experts
    score: Callable[..., None] = scoring.score
    divergence: Callable[..., torch.Tensor] = diverging.divergence

    def activation_dtype(self, storage: torch.dtype) -> torch.dtype:
        """CPUs keep activations in float32 whatever the weights and the cache are stored in."""
        return torch.float32 if self.name == "cpu" else storage


def _find(module: str, function: str) -> Any:
    return getattr(importlib.import_module(f"ecusum_fast.kernels.{module}"), function)


def load_kernels(name: str, product: Product = "auto") -> Kernels:
    """`name` is "triton", "cpu" or "reference". Only that form is imported."""
    on_cpu = name == "cpu"
    prepare_experts = _find("experts.cpu" if on_cpu else "experts.reference", "prepare_experts")
    return Kernels(
        name=name,
        prepare_linear=partial(_find(f"linear.{name}", "prepare_linear"), product=product),
        prepare_experts=partial(prepare_experts, product=product),
        allocate_cache=_find("attention.cpu" if on_cpu else "attention.paging", "allocate_cache"),
        embed=_find("embedding.cpu" if on_cpu else "embedding.reference", "embed"),
        **{operation: _find(f"{operation}.{name}", operation) for operation in OPERATIONS},
    )
