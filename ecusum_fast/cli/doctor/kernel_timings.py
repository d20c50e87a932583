"""Each kernel's time at the model's shape, against the limits measured on the same device."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import torch

from ecusum_fast.cli.doctor.examination import Examination, Fact, Task, Timing
from ecusum_fast.engine.checks.packed_cases import random_weight
from ecusum_fast.engine.checks.setup import KernelSetup
from ecusum_fast.engine.startup import tune_products, with_tuned
from ecusum_fast.engine.tuning import workloads
from ecusum_fast.engine.tuning.workloads import Workload, noise, peaked_logits
from ecusum_fast.kernels.attention.paging import PAGE
from ecusum_fast.kernels.convolution.inputs import Filter, Taps
from ecusum_fast.kernels.decode_step.layout import PROBED, RECORD_WIDTH
from ecusum_fast.kernels.decode_step.state import RowSettings
from ecusum_fast.kernels.experts.inputs import ExpertWeights, group_pairs
from ecusum_fast.kernels.linear.packed import Coding, PackedKind
from ecusum_fast.kernels.recurrence.inputs import Heads, Rule, Tokens
from ecusum_fast.kernels.rotary.inputs import Angles
from ecusum_fast.kernels.score.layout import WIDTH
from ecusum_fast.kernels.support.runs import Runs, allocate_memory

Cases = Iterator[tuple[str, Workload]]
# Any table takes as long as NF4's.
NF4_LIKE = Coding(4, 64, table=tuple(torch.linspace(-1, 1, 16).sinh().tolist()))


def _decode_step(exam: Examination, s: KernelSetup) -> Cases:
    for rows in exam.size.batches:
        logits = peaked_logits(s, rows)
        yield f"{rows} rows, min-p", workloads.decode_step(s, logits, RowSettings())
    yield f"{rows} rows, top-p", workloads.decode_step(s, logits, RowSettings(min_p=0, top_p=0.95))


def _attention(exam: Examination, s: KernelSetup) -> Cases:
    context = exam.context
    for batch in exam.size.batches:
        yield f"{batch} x {context:,} tokens", workloads.attention(s, batch, context)
    name = f"{batch} x {context:,} tokens"
    yield f"{name}, 3 drafted", workloads.attention(s, batch, context, 4)
    yield f"{name}, 7/8 shared by 16", workloads.attention(s, batch, context, samples=16)
    yield f"{name}, int8 cache", workloads.attention(replace(s, kv_dtype="int8"), batch, context)
    yield f"a prompt of {context:,} tokens", workloads.attention(s, 1, context, context)


def _linear(exam: Examination, s: KernelSetup) -> Cases:
    """Time the gate and up projection, which is the largest product of a layer."""
    outputs, inputs = 2 * s.shape.intermediate, s.shape.hidden
    packed = random_weight(PackedKind(NF4_LIKE, torch.float32, inputs), outputs, s.dtype)
    weights: dict = {"fp16": noise(s, outputs, inputs).to(s.dtype), "nf4": packed.to(s.device)}
    for name, weight in weights.items():
        product = s.kernels.prepare_linear(weight, None)
        if name == "nf4":
            tune_products(s, [product], library=True)
        for rows in exam.size.batches:
            x = noise(s, rows, inputs)
            moved = weight.nbytes + x.nbytes * (1 + outputs / inputs)
            yield (
                f"{rows} rows, {name}",
                Workload(partial(product, x), moved, 2 * x.numel() * outputs),
            )


def _on_rows(
    make: Callable[[KernelSetup, int], Workload], exam: Examination, s: KernelSetup
) -> Cases:
    rows = max(exam.size.batches)
    yield f"{rows} rows", make(s, rows)


def _norm(s: KernelSetup, rows: int) -> Workload:
    x, residual = noise(s, 2, rows, s.shape.hidden)
    return Workload(partial(s.kernels.norm, x, residual, x[0].clone(), None, 1e-6), 4 * x.nbytes)


def _activation(s: KernelSetup, rows: int) -> Workload:
    x = noise(s, rows, 2 * s.shape.intermediate)
    return Workload(partial(s.kernels.activation, x, True), 1.5 * x.nbytes)


def _rotary(s: KernelSetup, rows: int) -> Workload:
    qkv = noise(s, rows, (s.shape.heads + 2 * s.shape.kv_heads) * s.shape.head_dim)
    turn, cells = (
        noise(s, rows, s.shape.head_dim // 2).float(),
        s.ints([*range(0, rows * PAGE, PAGE)]),
    )
    given = qkv, Angles(turn.cos(), turn.sin()), None, s.cache(rows), cells
    return Workload(partial(s.kernels.rotary, *given), 2 * (qkv.nbytes + turn.nbytes))


def _greedy(s: KernelSetup, rows: int) -> Workload:
    logits, record = peaked_logits(s, rows), noise(s, rows, RECORD_WIDTH).float()
    slots = s.ints([PROBED] * rows)
    return Workload(partial(s.kernels.greedy, logits, slots, s.vocab, record), logits.nbytes)


def _score(s: KernelSetup, rows: int) -> Workload:
    logits, zeros, out = peaked_logits(s, rows), s.ints([0] * rows), noise(s, rows, WIDTH).float()
    return Workload(partial(s.kernels.score, logits, s.vocab, zeros, zeros, out), logits.nbytes)


def _divergence(s: KernelSetup, rows: int) -> Workload:
    logits = peaked_logits(s, rows)
    return Workload(partial(s.kernels.divergence, logits, logits / 2, s.vocab), 2 * logits.nbytes)


def _gate(s: KernelSetup, rows: int) -> Workload:
    x, z = noise(s, 2, rows, s.shape.hidden)
    return Workload(partial(s.kernels.gate, x, z), 3 * x.nbytes)


def _one_token_each(s: KernelSetup, rows: int, carry: Taps | Heads) -> tuple:
    """The memory and the runs of a decode step, and the bytes of reading and writing its states."""
    memory = allocate_memory(rows, 1, carry.state_size, carry.log_size, s.device)
    memory.states.copy_(noise(s, *memory.states.shape))
    runs = Runs(s.ints([[row, 1, 0, row, row, 0, 0, 0] for row in range(rows)]), decoding=True)
    return memory, runs, 2 * memory.states.nbytes


def _convolution(s: KernelSetup, rows: int) -> Workload:
    x = noise(s, rows, 4 * s.shape.hidden)
    weights = Filter(noise(s, 4, x.shape[1]).float(), None, silu=True)
    memory, runs, moved = _one_token_each(s, rows, weights.sizes)
    return Workload(partial(s.kernels.convolution, x, weights, memory, runs), moved + 2 * x.nbytes)


def _recurrence(s: KernelSetup, rows: int) -> Workload:
    count, dim = s.shape.heads, s.shape.head_dim
    heads, decay = Heads(count, count, dim, dim), torch.full((count,), -0.1, device=s.device)
    tokens = Tokens(*noise(s, 3, rows, count * dim), *noise(s, 2, rows, count))
    memory, runs, moved = _one_token_each(s, rows, heads)
    rule = Rule(heads, decay, decay)
    return Workload(partial(s.kernels.recurrence, tokens, rule, memory, runs), moved)


def _experts(s: KernelSetup, rows: int) -> Workload:
    """Each row takes two experts of the hidden size, and eight rows share them."""
    count, size = 2 * -(-rows // 8), s.shape.hidden
    weight, x = noise(s, count, size, size).to(s.dtype), noise(s, rows, size)
    chosen = s.ints([[row // 8 * 2, row // 8 * 2 + 1] for row in range(rows)]).long()
    given = x, s.kernels.prepare_experts(ExpertWeights(weight, None)), group_pairs(chosen, count)
    return Workload(partial(s.kernels.experts, *given), weight.nbytes, 4 * x.numel() * size)


_ROW_KERNELS = _norm, _activation, _rotary, _greedy, _score, _divergence
_ROW_KERNELS += _gate, _convolution, _recurrence, _experts  # type: ignore[assignment]
CASES: dict[str, Callable[[Examination, KernelSetup], Cases]] = {
    "decode_step": _decode_step,
    "attention": _attention,
    "linear": _linear,
    **{make.__name__[1:]: partial(_on_rows, make) for make in _ROW_KERNELS},
}


def _limits(exam: Examination) -> Iterator[Fact]:
    yield Fact("copy, GB/s read and written", round(exam.limits.bytes_per_second / 1e9, 1))
    yield Fact("product, TFLOP/s", float(f"{exam.limits.operations_per_second / 1e12:.3g}"))


def _time(exam: Examination, kernel: str) -> Iterator[Timing]:
    setup = with_tuned(exam.setup, kernel)
    for case, (call, moved_bytes, operations) in CASES[kernel](exam, setup):
        seconds = exam.seconds(call)
        share = exam.limits.least_seconds(moved_bytes, operations) / seconds
        yield Timing(f"{kernel}, {case}", seconds, share)


def kernel_timings(exam: Examination) -> dict[str, Task]:
    timings = {f"timing of {kernel}": partial(_time, exam, kernel) for kernel in CASES}
    return {"limits": partial(_limits, exam), **timings}
