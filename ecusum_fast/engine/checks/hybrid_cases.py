"""Seeded calls of the kernels of recurrent layers and of experts, as in `probes.py`."""

import math
from collections.abc import Callable, Iterator

import torch

from ecusum_fast.engine.checks.packed_cases import random_weight
from ecusum_fast.engine.checks.setup import KernelSetup
from ecusum_fast.engine.models.network import Carry
from ecusum_fast.engine.models.recurrent import columns
from ecusum_fast.kernels.convolution.inputs import Filter, Taps
from ecusum_fast.kernels.experts import inputs
from ecusum_fast.kernels.recurrence.inputs import Heads, Rule, Tokens
from ecusum_fast.kernels.support.runs import Memory, Runs, allocate_memory

# The rows of three steps. Forms may lay a state out as they like, so each is read by a later step.
_STEPS = [
    # a prompt with a draft, one of a single token, and padding
    [[0, 18, 3, -1, 0, 0, 0, 1], [21, 1, 0, -1, 1, 0, 0, 0], [0] * 8],
    # two guesses held, and the old state stays as a snapshot; a chunk in place
    [[0, 1, 2, 0, 2, 2, 1, 4], [3, 16, 0, 1, 1, 0, 0, 0]],
    # one guess held; back to the snapshot; a plain step
    [[0, 1, 0, 2, 2, 1, 4, 0], [1, 1, 0, 0, 3, 0, 0, 0], [2, 1, 0, 1, 1, 0, 0, 0], [0] * 8],
]


def _steps(
    s: KernelSetup,
    carry: Carry,
    width: int,
    call: Callable[[torch.Tensor, Memory, Runs], torch.Tensor],
) -> Iterator[torch.Tensor]:
    memory = allocate_memory(4, 6, carry.state_size, carry.log_size, s.device)
    memory.states.fill_(math.nan)
    memory.log.fill_(math.nan)
    for rows in _STEPS:
        x = s.random(sum(row[1] + row[2] for row in rows), width + 16)
        yield call(x[:, :width], memory, Runs(s.ints(rows), decoding=rows is _STEPS[-1]))


def _convolve(s: KernelSetup, taps: Taps) -> Iterator[torch.Tensor]:
    weights = s.random(taps.width + 1, taps.channels).float()
    given = Filter(weights[1:], weights[0] if taps.biased else None, taps.silu)
    return _steps(s, taps, taps.channels, lambda x, *rest: s.kernels.convolution(x, given, *rest))


def _recur(s: KernelSetup, h: Heads) -> Iterator[torch.Tensor]:
    rate, bias, skip = (row.clone() for row in s.random(3, h.value_heads).float())
    rule = Rule(h, -(rate - 3).exp(), bias)
    rule = rule if h.delta else rule._replace(skip=skip, limits=(0.1, 2.0))
    widths = h.keys, h.keys, h.values, h.value_heads, h.value_heads

    def call(x: torch.Tensor, memory: Memory, runs: Runs) -> torch.Tensor:
        query, key, value, step, strength = columns(x, *widths)
        tokens = Tokens(query, key, value, step, strength if h.delta else None)
        # To about unit size, since the tolerance is partly absolute.
        scale = h.key_dim if h.delta else h.key_dim**-0.5
        return s.kernels.recurrence(tokens, rule, memory, runs).float() * scale

    return _steps(s, h, sum(widths), call)


def convolution(s: KernelSetup) -> Iterator[torch.Tensor]:
    for carry in s.carries:
        yield from _convolve(s, carry) if isinstance(carry, Taps) else ()


def recurrence(s: KernelSetup) -> Iterator[torch.Tensor]:
    for carry in s.carries:
        yield from _recur(s, carry) if isinstance(carry, Heads) else ()


def gate(s: KernelSetup) -> Iterator[torch.Tensor]:
    x, z = s.random(2, 3, s.shape.heads * s.shape.head_dim)
    yield s.kernels.gate(x, z)
    for h in (carry for carry in s.carries if isinstance(carry, Heads)):
        x, z = s.random(3, h.values), s.random(3, h.values + 16)[:, : h.values]
        yield s.kernels.gate(x, z, s.random(h.value_dim), 1e-6)


def experts(s: KernelSetup) -> Iterator[torch.Tensor]:
    """Four experts, cut to 80 outputs. One gets no token, and one gets more than a tile."""
    for product in s.expert_products:
        shape = 4, min(product.outputs, 80), product.inputs
        weight: torch.Tensor | inputs.Mxfp4Weight | inputs.PackedExperts
        if product.kind:
            stacked = random_weight(product.kind, 4 * shape[1], s.dtype)
            weight = inputs.PackedExperts(stacked.to(s.device), 4)
        elif product.packed:
            noise = torch.Generator().manual_seed(0)
            codes = torch.randint(256, (*shape[:2], shape[2] // 2), generator=noise)
            exponents = torch.randint(
                118, 122, (*shape[:2], shape[2] // inputs.MX_BLOCK), generator=noise
            )
            weight = inputs.Mxfp4Weight(codes.byte(), exponents.byte()).to(s.device)
        else:
            weight = (s.random(*shape).float() / 2 ** (shape[2].bit_length() // 2)).to(s.dtype)
        bias = s.random(*shape[:2]).to(s.dtype) if product.biased else None
        weights = s.kernels.prepare_experts(inputs.ExpertWeights(weight, bias))
        for tokens, rows in (3, 6), (70, 70):
            chosen = s.ints([[3, token % 3 // 2] for token in range(tokens)]).long()
            yield s.kernels.experts(
                s.random(rows, shape[2]), weights, inputs.group_pairs(chosen, 4)
            )
