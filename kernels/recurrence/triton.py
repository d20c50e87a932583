"""S = decay S + u k^T and y = S q in Triton, with a slice of the state in registers."""

from typing import Any

import torch
import triton
import triton.language as tl

from ecusum_fast.kernels.recurrence.inputs import Rule, Tokens
from ecusum_fast.kernels.recurrence.triton_blocks import (
    NORM_EPS,
    in_blocks,
    recurrence_blocks_kernel,
    step_size,
)
from ecusum_fast.kernels.support.runs import Memory, Runs
from ecusum_fast.kernels.support.triton_launch import has_mma, launch, strided
from ecusum_fast.kernels.support.triton_runs import load_run


@triton.jit
def recurrence_kernel(
    query_ptr: tl.tensor,
    query_stride: tl.tensor,
    key_ptr: tl.tensor,
    key_stride: tl.tensor,
    value_ptr: tl.tensor,
    value_stride: tl.tensor,
    step_ptr: tl.tensor,
    step_stride: tl.tensor,
    strength_ptr: tl.tensor,
    strength_stride: tl.tensor,
    rate_ptr: tl.tensor,
    bias_ptr: tl.tensor,
    skip_ptr: tl.tensor,
    low: tl.tensor,
    high: tl.tensor,
    states_ptr: tl.tensor,
    runs_ptr: tl.tensor,
    out_ptr: tl.tensor,
    log_ptr: tl.tensor,
    HEADS: tl.constexpr,
    GROUP: tl.constexpr,
    KEY_DIM: tl.constexpr,
    VALUE_DIM: tl.constexpr,
    STATE: tl.constexpr,
    BLOCK_K: tl.constexpr,
    BLOCK_V: tl.constexpr,
    ROW: tl.constexpr,
    AFTER_BLOCKS: tl.constexpr,
) -> None:
    """BLOCK_V values of one head, through one run, a token at a time. ROW is a row of the log."""
    first, size, drafted, source, target, replayed, read, written = load_run(
        runs_ptr, tl.program_id(0)
    )
    done = 0
    if AFTER_BLOCKS:
        done = in_blocks(size, replayed)
        source = tl.where(done > 0, target, source)
    if size + drafted == done:
        return
    head, part, dims = tl.program_id(1), tl.program_id(2), tl.arange(0, BLOCK_K)
    values = part * BLOCK_V + tl.arange(0, BLOCK_V)
    has_dim, has_value = dims < KEY_DIM, values < VALUE_DIM
    at_key, at_value = head // GROUP * KEY_DIM + dims, head * VALUE_DIM + values
    at_update = HEADS // GROUP * KEY_DIM + at_value
    at_decay = HEADS // GROUP * KEY_DIM + HEADS * VALUE_DIM + head
    cells, real = at_value[:, None] * KEY_DIM + dims[None, :], has_value[:, None] & has_dim[None, :]
    state = tl.zeros([BLOCK_V, BLOCK_K], tl.float32)
    if source >= 0:
        state = tl.load(states_ptr + source * STATE + cells, mask=real, other=0.0)

    for row in range(0, replayed):
        logged = log_ptr + (read + row) * ROW
        old_key = tl.load(logged + at_key, mask=has_dim, other=0.0)
        old_update = tl.load(logged + at_update, mask=has_value, other=0.0)
        state = state * tl.load(logged + at_decay) + old_update[:, None] * old_key[None, :]

    rate, bias = tl.load(rate_ptr + head), tl.load(bias_ptr + head)
    for offset in range(done, size + drafted):
        token = first + offset
        key = tl.load(key_ptr + token * key_stride + at_key, mask=has_dim, other=0.0)
        query = tl.load(query_ptr + token * query_stride + at_key, mask=has_dim, other=0.0)
        value = tl.load(value_ptr + token * value_stride + at_value, mask=has_value, other=0.0)
        key, query, value = key.to(tl.float32), query.to(tl.float32), value.to(tl.float32)
        step = tl.load(step_ptr + token * step_stride + head).to(tl.float32)
        step = step_size(step + bias, low, high)
        decay = tl.exp(rate * step)
        state *= decay
        if strength_ptr is not None:
            key *= tl.rsqrt(tl.sum(key * key, axis=0) + NORM_EPS)
            query *= tl.rsqrt((tl.sum(query * query, axis=0) + NORM_EPS) * KEY_DIM)
            beta = tl.sigmoid(tl.load(strength_ptr + token * strength_stride + head).to(tl.float32))
            update = beta * (value - tl.sum(state * key[None, :], axis=1))
        else:
            update = step * value
        state += update[:, None] * key[None, :]
        y = tl.sum(state * query[None, :], axis=1)
        if skip_ptr is not None:
            y += tl.load(skip_ptr + head) * value
        targets = out_ptr + token * (HEADS * VALUE_DIM) + at_value
        tl.store(targets, y.to(out_ptr.dtype.element_ty), mask=has_value)
        if offset == size - 1:
            tl.store(states_ptr + target * STATE + cells, state, mask=real)
        if offset >= size:  # Of the programs that share a key or a decay, the first logs it.
            entry = log_ptr + (written + offset - size) * ROW
            tl.store(entry + at_update, update, mask=has_value)
            if part == 0:
                tl.store(entry + at_decay, decay)
                if head % GROUP == 0:
                    tl.store(entry + at_key, key, mask=has_dim)


def recurrence(
    tokens: Tokens, rule: Rule, memory: Memory, runs: Runs, blocks: bool = True
) -> torch.Tensor:
    """See `reference.recurrence`. Prompts go in `blocks`, where there are matrix instructions."""
    h, out = rule.sizes, tokens.value.new_empty(tokens.value.shape)
    given = [part for x in tokens for part in ((None, 0) if x is None else strided(x))]
    limits = float(rule.limits[0]), min(float(rule.limits[1]), torch.finfo(torch.float32).max)
    arguments = *given, rule.rate, rule.bias, rule.skip, *limits, memory.states, runs.table, out
    block_k = max(16, triton.next_power_of_2(h.key_dim))
    sizes: dict[str, Any] = {
        "HEADS": h.value_heads,
        "GROUP": h.value_heads // h.key_heads,
        "KEY_DIM": h.key_dim,
        "VALUE_DIM": h.value_dim,
        "STATE": memory.states.shape[1],
        "BLOCK_K": block_k,
    }

    def start(kernel: Any, block_v: int, *more: Any, **options: Any) -> None:
        grid = len(runs.table), h.value_heads, triton.cdiv(h.value_dim, block_v)
        launch(kernel, grid, *arguments, *more, BLOCK_V=block_v, num_stages=1, **sizes, **options)

    blocks = blocks and not runs.decoding and has_mma(out.device)
    if blocks:  # Three TF32 products keep float32's digits. AMD's matrix units take float32.
        precision = "ieee" if torch.version.hip else "tf32x3"
        slices = min(8, max(1, block_k // 32))
        start(recurrence_blocks_kernel, 16, SLICES=slices, PRECISION=precision, num_warps=slices)
    block_v = min(triton.next_power_of_2(h.value_dim), max(1, 4096 // block_k))
    row = memory.log.shape[1]
    start(recurrence_kernel, block_v, memory.log, ROW=row, AFTER_BLOCKS=blocks, num_warps=4)
    return out
