"""Replay a rule that stops votes on stored samples, without a model."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from ecusum_fast.control.calibration.exits.recorded import Recorded
from ecusum_fast.control.calibration.exits.replay import Replay
from ecusum_fast.control.votes import Ballot, Vote
from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.analysis.runs import find_runs
from ecusum_fast.evaluation.jobs.rates import by_item
from ecusum_fast.policies.exits.settings import Exit
from ecusum_fast.tasks.grading.final import Final
from ecusum_fast.traces.graded import read_graded
from ecusum_fast.traces.store import TraceStore


class Voter(NamedTuple):
    """It is one sample, as far as a vote cares."""

    answer: str | None
    correct: bool | None
    tokens: float | None


class Poll(NamedTuple):
    """`whole` holds all `n` samples of an item without exits, unless they were never decoded."""

    voters: Sequence[Voter]
    n: int
    whole: Sequence[Voter] | None


def read_polls(path: Path) -> list[Poll]:
    """Read a run's samples, or those of a file."""
    if not path.is_dir():
        items = read_graded(path, needs="answer").values()
        lists = [[Voter(each.answer, each.correct, each.tokens) for each in item] for item in items]
        return [Poll(voters, len(voters), voters) for voters in lists]
    run, *others = find_runs(path.parent if path.name == "traces" else path)
    outcomes = TraceStore(run.path).outcomes()
    if others or not (run.is_graded or run.vote.is_on):
        raise UsageError(
            f"a vote is replayed on the answers of one `eval` run, and '{path}' is none"
        )
    lists = [
        [Voter(None if o.error else o.answer, o.verdict, o.generated_tokens) for o in item]
        for item in by_item(outcomes)
    ]
    if run.vote.is_on:
        return [Poll(voters, run.config["sampling"]["n"], None) for voters in lists]
    return [Poll(voters, len(voters), voters) for voters in lists]


def polls_with_exits(traces: Sequence[Recorded], settings: Exit) -> tuple[list[Poll], float]:
    """Return the samples as an exit would end them, and its threshold: given, or fitted on them."""
    replay = Replay(traces, settings)
    tau = replay.fit(settings.delta) if settings.threshold is None else settings.threshold
    exited, whole = defaultdict(list), defaultdict(list)
    for trace, ending in zip(traces, replay.endings(tau), strict=True):
        given = (probe.answer for probe in trace.probes if probe.position == ending.position)
        answer = Final.of(next(given, trace.final.answer)).answer
        exited[trace.item_id].append(Voter(answer, ending.correct, ending.tokens))
        whole[trace.item_id].append(Voter(trace.final.answer, trace.correct, trace.tokens))
    return [Poll(exited[item], len(exited[item]), whole[item]) for item in exited], tau


def _counted(poll: Poll, vote: Vote) -> Sequence[Voter]:
    ballot = Ballot()
    for voter in poll.voters:
        ballot.add(voter.answer)
        if ballot.is_settled(vote, poll.n):
            return poll.voters[: len(ballot.groups)]
    raise UsageError(
        f"this run stopped its votes sooner than vote={vote.name} would. Replay that on a run "
        "with vote=none."
    )


def _winner(voters: Sequence[Voter]) -> Voter:
    return voters[Ballot(voter.answer for voter in voters).winner]


def _is_changed(counted: Sequence[Voter], whole: Sequence[Voter]) -> bool:
    ballot, answer = Ballot(voter.answer for voter in whole), _winner(counted).answer
    return (None if answer is None else ballot.group_of(answer)) != ballot.groups[ballot.winner]


def _figures(items: Iterable[Sequence[Voter]]) -> dict[str, Any]:
    items = list(items)
    verdicts = [verdict for item in items if (verdict := _winner(item).correct) is not None]
    costs: list[Any] = [voter.tokens for item in items for voter in item]
    return {
        "accuracy": fmean(verdicts) if verdicts else None,
        "mean_samples": len(costs) / len(items),
        "mean_tokens": None if None in costs else sum(costs) / len(items),
    }


def replay_votes(polls: Sequence[Poll], vote: Vote) -> dict[str, Any]:
    """Return the `vote` of a summary. Its shares are against the vote of all samples."""
    if max(poll.n for poll in polls) < 2:
        raise UsageError("a vote needs several samples of an item, in rows that share an item_id")
    counted = [_counted(poll, vote) for poll in polls]
    result = vote.model_dump() | {"items": len(polls), **_figures(counted)}
    wholes = [poll.whole for poll in polls if poll.whole]
    if not wholes:
        return result | dict.fromkeys(("tokens_saved", "votes_changed", "all_samples"))
    baseline = _figures(wholes)
    cost = baseline["mean_tokens"]
    return result | {
        "tokens_saved": 1 - result["mean_tokens"] / cost if cost else None,
        "votes_changed": fmean(map(_is_changed, counted, wholes)),
        "all_samples": baseline,
    }
