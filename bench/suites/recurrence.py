"""The gated delta rule, for a step and for a prompt, beside transformers' PyTorch code.

A step is also held against one pass that reads and writes the states.
"""

from collections.abc import Callable, Iterator

import torch
from omegaconf import DictConfig
from transformers.models.qwen3_next import modeling_qwen3_next as theirs

from bench.kernel_timer import KernelTimer
from bench.measure import Measurement
from ecusum_fast.engine.models.hardware import choose_backend
from ecusum_fast.kernels.forms import load_kernels
from ecusum_fast.kernels.recurrence.inputs import Heads, Rule, Tokens
from ecusum_fast.kernels.support.runs import Runs, allocate_memory


def _contenders(s: DictConfig, batch: int, size: int, device: torch.device) -> dict[str, Callable]:
    kernels = load_kernels(choose_backend("auto", device))
    h, dtype = Heads(s.heads, s.heads, s.dim, s.dim), kernels.activation_dtype(torch.float16)
    vectors = torch.randn(3, batch, size, s.heads, s.dim, device=device, dtype=dtype)
    gates = torch.randn(2, batch, size, s.heads, device=device, dtype=dtype)
    tokens = Tokens(*(x.reshape(batch * size, -1) for x in (*vectors, *gates)))
    rule = Rule(h, *torch.full((2, s.heads), -0.1, device=device))
    memory = allocate_memory(batch, 1, h.state_size, h.log_size, device)
    memory.states.normal_()
    rows = [(row * size, size, 0, row, row, 0, 0, 0) for row in range(batch)]
    runs = Runs(torch.tensor(rows, dtype=torch.int32, device=device), size == 1)

    states = torch.randn(batch, s.heads, s.dim, s.dim, device=device)
    given = *vectors, -0.1 * gates[0].float().exp(), gates[1].sigmoid()
    options = {"initial_state": states, "output_final_state": True, "use_qk_l2norm_in_kernel": True}
    plain = (
        theirs.torch_chunk_gated_delta_rule if size > 1 else theirs.torch_recurrent_gated_delta_rule
    )
    return {
        "engine": lambda: kernels.recurrence(tokens, rule, memory, runs),
        "transformers": lambda: plain(*given, **options),
        **({"one pass": states.neg_} if size == 1 else {}),
    }


def run(config: DictConfig) -> Iterator[Measurement]:
    s, timer = config.suite, KernelTimer(config.device)
    for batch, size in s.cases:
        contenders = _contenders(s, batch, size, torch.device(config.device))
        # Float32 states are read and written, and a token has four vectors of 16 bits.
        moved = 8 * batch * s.heads * s.dim * (s.dim + size)
        yield from timer.measure(f"{batch} x {size} tokens", contenders, s.repeats, moved)
