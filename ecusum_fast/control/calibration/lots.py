"""Give `detector=random` its lots, from the alarms of finished runs."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ecusum_fast.errors import UsageError
from ecusum_fast.monitor.detectors import Detector, Random
from ecusum_fast.monitor.detectors.packed import pack
from ecusum_fast.monitor.lots import chances_among, chances_by_hazard
from ecusum_fast.traces.storage.configs import SUMMARY
from ecusum_fast.traces.store import TraceStore, open_store
from ecusum_fast.traces.trace import FINISHED, Trace


class _Attempt(NamedTuple):
    """It runs from a sequence's start or a backtrack. Both numbers count its own tokens."""

    length: int  # those at which a remedy could have acted, which leaves out an EOS
    wait: int | None  # those before its first alarm
    depth: int = 0  # the tokens that its remedy dropped


def _attempts(trace: Trace) -> Iterator[_Attempt]:
    since, alarms = 0, list(trace.alarms)
    for step in trace.interventions:
        depth = len(step.dropped.token_ids)
        if alarms[:1] == [step.position + depth - 1]:
            wait = alarms.pop(0) - since
            yield _Attempt(wait + 1, wait, depth)
            if not step.reset:
                return
            since = step.position
    length = len(trace.token_ids) - (trace.finish_reason in FINISHED) - since
    wait = alarms[0] - since if alarms else length
    yield _Attempt(length, wait if wait < length else None)


def matched(detector: Random, traces: Iterable[Trace], vanilla: Iterable[Trace] = ()) -> Random:
    """Return the detector with lots like the alarms of `traces`.

    `vanilla` traces of the same source tell how long a sequence lasts when it is left alone.
    """
    rounds: dict[int, list[_Attempt]] = defaultdict(list)
    is_untouched = True
    for trace in (trace for trace in traces if not trace.error):
        is_untouched &= not trace.interventions
        for number, attempt in enumerate(_attempts(trace)):
            rounds[number].append(attempt)
    lengths = [next(_attempts(trace)).length for trace in vanilla if not trace.error]
    if is_untouched:
        lengths = [attempt.length for attempt in rounds[0]]
    table = []
    for number, attempts in rounds.items():
        alarms = sorted((each.wait, each.depth) for each in attempts if each.wait is not None)
        waits, depths = np.array(alarms, np.int64).reshape(-1, 2).T
        if lengths and not number:
            chances = chances_among(waits, np.array(lengths), len(attempts))
        else:
            calm = [each.length for each in attempts if each.wait is None]
            chances = chances_by_hazard(waits, np.array(calm))
        table.append(pack(np.column_stack([chances, waits, depths])))
    return detector.changed(table=table)


def _finished_run(key: str, location: str) -> TraceStore:
    try:
        store = open_store(location)
    except UsageError as error:
        raise UsageError(f"detector.{key}: {error}") from None
    if not (store.folder.parent / SUMMARY).exists():
        raise UsageError(
            f"detector.{key}: the run in '{location}' is unfinished, and short traces finish "
            "first. Repeat its command to finish it."
        )
    return store


def with_lots(detector: Detector) -> Detector:
    """Read the runs that alarms by lot name. Any other detector is returned as it is."""
    if not isinstance(detector, Random) or detector.table or detector.like is None:
        return detector
    vanilla: Iterable[Trace] = ()
    if detector.lengths is not None:
        store = _finished_run("lengths", detector.lengths)
        if any(outcome.intervention_count for outcome in store.outcomes()):
            raise UsageError(f"detector.lengths: '{detector.lengths}' is no vanilla run")
        vanilla = store.traces()
    return matched(detector, _finished_run("like", detector.like).traces(), vanilla)
