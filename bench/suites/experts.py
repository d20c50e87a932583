"""One layer's experts, beside transformers' loop over them and its grouped product."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from omegaconf import DictConfig
from transformers import Qwen3MoeConfig
from transformers.models.qwen3_moe.modeling_qwen3_moe import Qwen3MoeExperts

from bench.kernel_timer import KernelTimer
from bench.measure import Measurement
from ecusum_fast.engine.models.experts import Experts
from ecusum_fast.engine.models.hardware import DTYPES, choose_backend
from ecusum_fast.engine.models.placement import Placement
from ecusum_fast.kernels.forms import load_kernels


def run(config: DictConfig) -> Iterator[Measurement]:
    s, device = config.suite, torch.device(config.device)
    kernels = load_kernels(choose_backend("auto", device))
    dtype = kernels.activation_dtype(DTYPES[s.dtype])  # A CPU's PyTorch is best in float32.
    sizes = {"hidden_size": s.hidden, "moe_intermediate_size": s.inner, "num_experts": s.experts}
    module: Any = Qwen3MoeExperts(Qwen3MoeConfig(**sizes))
    for name, blank in [*module.named_parameters()]:
        weight = torch.randn(blank.shape, device=device, dtype=dtype).mul_(0.02)
        setattr(module, name, torch.nn.Parameter(weight, requires_grad=False))
    ours = Experts.of(module).placed(Placement(kernels, device, DTYPES[s.dtype]))
    activate = partial(kernels.activation, gated=True)

    def theirs(implementation: str, *given: torch.Tensor) -> torch.Tensor:
        module.config._experts_implementation = implementation
        return module(*given)

    timer, expert_size = KernelTimer(config.device), 3 * s.hidden * s.inner
    for tokens in s.tokens:
        shares, chosen = torch.rand(tokens, s.experts, device=device).to(dtype).topk(s.top_k)
        given = torch.randn(tokens, s.hidden, device=device, dtype=dtype), chosen, shares
        contenders: dict[str, Callable] = {
            "engine": partial(ours, kernels.experts, activate, *given),
            "loop": partial(theirs, "eager", *given),
            "grouped_mm": partial(theirs, "grouped_mm", *given),
        }
        moved = len(chosen.cpu().unique()) * expert_size * DTYPES[s.dtype].itemsize
        work = moved, 2 * chosen.numel() * expert_size
        yield from timer.measure(f"{tokens} tokens", contenders, s.repeats, *work)
