"""Run a kernel's tasks on a team of threads, in a way that survives sharing the cores.

Each thread starts on its own run of tasks, and then takes what is left of the others'. The caller
works too, and waits only for tasks that are under way, never for a thread to turn up. So a thread
that the system holds back costs its share of the work and no more. Whoever waits spins briefly and
then sleeps, which frees its core for the thread that it is waiting for.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ecusum_fast.kernels.support import atomics, simd
from ecusum_fast.kernels.support import vector_ir as vir
from ecusum_fast.kernels.support.jit import helper, kernel
from ecusum_fast.kernels.support.vector_ir import I64

# A team is int64 [HEADER_ROWS + threads, ROW]. No two rows share a pair of cache lines.
ROW, HEADER_ROWS = 16, 2
EPOCH = 0  # odd while a job is open, and negative once the team is dismissed
FUNCTION, ARGUMENTS = 1, 2
THREADS = 3
SPINS = 4  # before a waiting thread sleeps
OPENMP = 5  # the address of GOMP_parallel if the threads are OpenMP's, or 0
INSIDE = ROW  # how many helpers are in the job
NEXT, END, ASLEEP, LOCK = range(HEADER_ROWS * ROW, HEADER_ROWS * ROW + 4)  # plus thread * ROW

_WORTH_A_TASK = 8192  # floats


@helper
def _wait(team: Any, thread: int, word: int, stale: int) -> None:
    """Return once the word may no longer be `stale`."""
    for _ in range(team[SPINS]):
        if atomics.read(team, word) != stale:
            return
        atomics.pause()
    mine = thread * ROW
    atomics.exchange(team, ASLEEP + mine, 1)
    # Whoever clears the flag releases the lock once, and that release must be taken.
    if atomics.read(team, word) == stale or not atomics.exchange(team, ASLEEP + mine, 0):
        atomics.acquire_lock(team[LOCK + mine], 1)


@helper
def _wake(team: Any, thread: int) -> None:
    flag = ASLEEP + thread * ROW
    if atomics.read(team, flag) and atomics.exchange(team, flag, 0):
        atomics.release_lock(team[LOCK + thread * ROW])


@helper
def _drain(team: Any, thread: int) -> None:
    for offset in range(team[THREADS]):
        owner = (thread + offset) % team[THREADS] * ROW
        end = team[END + owner]
        while atomics.read(team, NEXT + owner) < end:
            task = atomics.add(team, NEXT + owner, 1)
            if task < end:
                atomics.call_address(team[FUNCTION], (team[ARGUMENTS], task, thread))


@helper
def _enter(team: Any) -> None:
    """What each of OpenMP's threads runs."""
    _drain(team, atomics.add(team, INSIDE, 1))


@helper
def _share_out(team: Any, count: int, function: int, arguments: int, enter: int, me: int) -> None:
    threads = team[THREADS]
    if threads == 1 or count == 1:
        for task in range(count):
            atomics.call_address(function, (arguments, task, 0))
        return
    team[FUNCTION], team[ARGUMENTS] = function, arguments
    for thread in range(threads):
        team[NEXT + thread * ROW] = (thread * count + threads - 1) // threads
        team[END + thread * ROW] = ((thread + 1) * count + threads - 1) // threads
    if team[OPENMP]:
        team[INSIDE] = 0
        atomics.call_address(team[OPENMP], (enter, me, threads, 0))
        return
    atomics.add(team, EPOCH, 1)
    for thread in range(1, min(threads, count)):
        _wake(team, thread)
    _drain(team, 0)
    atomics.add(team, EPOCH, 1)
    inside = atomics.read(team, INSIDE)
    while inside:
        _wait(team, 0, INSIDE, inside)
        inside = atomics.read(team, INSIDE)


@kernel()
def serve(table: Any, thread: int) -> None:
    """A helper thread's whole life."""
    team, seen = simd.at(table, 0), 0
    while True:
        epoch = atomics.read(team, EPOCH)
        if epoch < 0:
            return
        if epoch == seen or epoch % 2 == 0:
            _wait(team, thread, EPOCH, epoch)
            continue
        seen = epoch
        atomics.add(team, INSIDE, 1)
        if atomics.read(team, EPOCH) == epoch:  # Otherwise the job's arguments may be gone.
            _drain(team, thread)
        if atomics.add(team, INSIDE, -1) == 1:
            _wake(team, 0)


@kernel()
def signal(table: Any, spins: int, dismiss: bool) -> None:
    """Spin that many turns, to time them. Then, if asked, end every `serve`."""
    team = simd.at(table, 0)
    for _ in range(spins):
        atomics.read(team, EPOCH)
        atomics.pause()
    if dismiss:
        atomics.exchange(team, EPOCH, -1)
        for thread in range(1, team[THREADS]):
            _wake(team, thread)


@helper
def team_size(table: Any) -> int:
    return len(table) - HEADER_ROWS


@helper
def count_shares(table: Any, rows: int, floats: int) -> int:
    """How many tasks to cut `rows` into, if they hold `floats` in all and each needs one pass."""
    return max(1, min(rows, team_size(table), floats // _WORTH_A_TASK))


def _call(context: Any, builder: Any, function: Any, kinds: tuple, values: list) -> None:
    function.compile(kinds)
    compiled = function.overloads[kinds]
    context.add_linking_libs([compiled.library])
    context.call_internal_no_propagate(builder, compiled.fndesc, compiled.signature, values)


def _bind(context: Any, builder: Any, function: Any, kinds: tuple, first: Any) -> list:
    """The addresses of a C function and of `first`. It takes the latter, then the other words."""
    signature = ir.FunctionType(ir.VoidType(), [I64] * len(kinds))
    entry = ir.Function(builder.module, signature, builder.module.get_unique_name("entry"))
    entry.linkage = "internal"
    inner = ir.IRBuilder(entry.append_basic_block())
    loaded = inner.load(inner.inttoptr(entry.args[0], first.type.as_pointer()), typ=first.type)
    _call(context, inner, function, kinds, [loaded, *entry.args[1:]])
    inner.ret_void()
    memory = vir.slot(builder, first.type)
    builder.store(first, memory)
    return [builder.ptrtoint(entry, I64), builder.ptrtoint(memory, I64)]


@intrinsic
def run_tasks(_: Any, table: Any, count: Any, function: Any, arguments: Any) -> Any:
    """Call the helper `function(arguments, task, thread)` once for each task below `count`.

    `table` is `host.team()`. No two calls that overlap have the same `thread`.
    """
    word, words = types.int64, types.CPointer(types.int64)
    function.dispatcher.compile((arguments, word, word))

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        team = cgutils.create_struct_proxy(table)(context, builder, args[0]).data
        job = _bind(context, builder, function.dispatcher, (arguments, word, word), args[3])
        entry = _bind(context, builder, _enter, (words,), team)
        _call(context, builder, _share_out, (words, *[word] * 5), [team, args[1], *job, *entry])

    return types.void(table, word, function, arguments), generate
