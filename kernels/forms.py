"""One form of every operation, gathered under a back end's name."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from ecusum_fast.kernels.attention.paging import LayerCache
from ecusum_fast.kernels.embedding import reference as embedding
from ecusum_fast.kernels.greedy import reference as likeliest
from ecusum_fast.kernels.linear.weights import Linear

OPERATIONS = ("decode_step", "greedy", "attention", "rotary", "norm", "activation")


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

    def activation_dtype(self, storage: torch.dtype) -> torch.dtype:
        """CPUs keep activations in float32 whatever the weights and the cache are stored in."""
        return torch.float32 if self.name == "cpu" else storage


def _find(module: str, function: str) -> Any:
    return getattr(importlib.import_module(f"ecusum_fast.kernels.{module}"), function)


def load_kernels(name: str) -> Kernels:
    """`name` is "triton", "cpu" or "reference". Only that form is imported."""
    on_cpu = name == "cpu"
    return Kernels(
        name=name,
        prepare_linear=_find("linear.cpu" if on_cpu else "linear.reference", "prepare_linear"),
        allocate_cache=_find("attention.cpu" if on_cpu else "attention.paging", "allocate_cache"),
        embed=_find("embedding.cpu" if on_cpu else "embedding.reference", "embed"),
        **{operation: _find(f"{operation}.{name}", operation) for operation in OPERATIONS},
    )
