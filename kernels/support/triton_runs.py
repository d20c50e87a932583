"""Read a row of `runs.Runs.table` in a Triton kernel."""

import triton
import triton.language as tl

from ecusum_fast.kernels.support import runs

COLUMNS = tl.constexpr(runs.COLUMNS)


@triton.jit
def load_run(runs_ptr: tl.tensor, index: tl.tensor) -> tl.tuple:
    """Its columns in order. Those that address memory are int64: a pool passes 2^31 elements."""
    run = runs_ptr + index * COLUMNS
    return (
        tl.load(run).to(tl.int64),
        tl.load(run + 1),
        tl.load(run + 2),
        tl.load(run + 3).to(tl.int64),
        tl.load(run + 4).to(tl.int64),
        tl.load(run + 5),
        tl.load(run + 6).to(tl.int64),
        tl.load(run + 7).to(tl.int64),
    )
