"""Decode the reference and the candidates in turn, each only as far as a verdict needs."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from ecusum_fast.control.calibration.bounds import Promise
from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.audit.findings import judge_for
from ecusum_fast.evaluation.audit.settings import REFERENCE, AuditSettings, folder_name
from ecusum_fast.evaluation.audit.sides import Side, has_verdict
from ecusum_fast.evaluation.audit.verdicts import Judge, audit_order
from ecusum_fast.evaluation.divergence.settings import DivergenceSettings
from ecusum_fast.evaluation.jobs.executors import release_executor, require_keepable_job
from ecusum_fast.evaluation.jobs.job import Job
from ecusum_fast.evaluation.jobs.run import Portion, run_portion
from ecusum_fast.evaluation.jobs.tags import vocabulary_alone
from ecusum_fast.scheduling.voting import Count
from ecusum_fast.traces.store import TraceStore

logger = logging.getLogger(__name__)

FIRST_STAGE_ITEMS = 128
_GROWTH = 8  # Each stage loads every model again, and waits for its longest trace.


def stages(items: int) -> Iterator[int]:
    """Yield how many items have been decoded after each stage."""
    size = FIRST_STAGE_ITEMS
    while 2 * size <= items:
        yield size
        size *= _GROWTH
    yield items


class Grades:
    """It gathers one job's graded traces, which come in any order."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._samples: dict[str, dict[int, float | None]] = defaultdict(dict)
        self._counts: dict[str, Count] = defaultdict(lambda: Count(job.vote, job.sampling.n))

    def note(self, graded: Any) -> None:
        """Take a trace or an outcome."""
        score = float(graded.correct) if has_verdict(graded) else None
        self._samples[graded.item_id][graded.sample] = score
        if self._job.vote.is_on:
            self._counts[graded.item_id].add({graded.sample: graded.answer})

    def is_whole(self, item: str) -> bool:
        if self._job.vote.is_on:
            return self._counts[item].is_settled
        return len(self._samples[item]) == self._job.sampling.n

    def accuracy(self, item: str) -> float | None:
        if self._job.vote.is_on:
            return self._samples[item][self._counts[item].ballot.winner]
        scores = [score for score in self._samples[item].values() if score is not None]
        return fmean(scores) if scores else None


class Prefix:
    """It shows the judge an item only once all before it are whole, as short traces end first."""

    def __init__(self, order: Sequence[str], reference: Grades, job: Job, judge: Judge) -> None:
        self._order, self._reference, self.judge = order, reference, judge
        self._grades = Grades(job)
        self.length = 0

    def note(self, graded: Any) -> None:
        self._grades.note(graded)
        sides = self._grades, self._reference
        while self.length < len(self._order):
            item = self._order[self.length]
            if not all(side.is_whole(item) for side in sides):
                break
            ours, theirs = (side.accuracy(item) for side in sides)
            self.judge.add([] if ours is None or theirs is None else [ours - theirs])
            self.length += 1

    def is_certain(self) -> bool:
        return self.judge.certain_after is not None


class LiveAudit:
    """Each side's folder is a run. One that stopped early is unfinished: `eval` can finish it."""

    def __init__(
        self,
        reference: Job,
        candidates: dict[str, Job],
        settings: AuditSettings,
        out: Path,
        promise: Promise | None = None,
    ) -> None:
        self._reference, self._candidates = reference, candidates
        self._settings, self._out, self._promise = settings, out, promise
        self._numbers = {item.id: number for number, item in enumerate(reference.items())}
        self.order = audit_order(self._numbers, reference.seed)

    def _home(self, name: str) -> Path:
        return self._out / (name if name == REFERENCE else f"candidates/{folder_name(name)}")

    def _portion(self, count: int, **hooks: Any) -> Portion:
        return Portion([self._numbers[item] for item in self.order[:count]], **hooks)

    def _side(self, name: str, home: Path, items: Iterable[str]) -> Side:
        wanted, side = set(items), Side(name)
        side.add_run(home, [each for each in TraceStore(home).outcomes() if each.item_id in wanted])
        return side

    def _advance(self, name: str, reference: Grades, count: int) -> Prefix:
        """Decode a candidate's first `count` items, or fewer if its verdict is certain by then."""
        job, home = self._candidates[name], self._home(name)
        prefix = Prefix(self.order[:count], reference, job, judge_for(self._settings))
        for outcome in TraceStore(home).outcomes():
            prefix.note(outcome)
        logger.info("%s: up to %d items", name, count)
        run_portion(job, home, self._portion(count, note=prefix.note, is_enough=prefix.is_certain))
        if prefix.is_certain():
            logger.info(
                "%s: its verdict is certain after %d items", name, prefix.judge.certain_after
            )
            release_executor()  # This drops the sequences that were still in flight.
        return prefix

    def decode(self) -> tuple[list[Side], Side | None]:
        """Return the reference and the candidates, and the reference under another seed."""
        job, home, other_seed = self._reference, self._home(REFERENCE), None
        lengths: dict[str, int] = {}
        undecided = list(self._candidates)
        for count in stages(len(self.order)):
            logger.info("The reference: %d items", count)
            run_portion(job, home, self._portion(count), self._promise)
            other_seed = other_seed or self._other_seed(count)
            grades = Grades(job)
            for outcome in TraceStore(home).outcomes():
                grades.note(outcome)
            prefixes = {name: self._advance(name, grades, count) for name in undecided}
            lengths |= {name: prefix.length for name, prefix in prefixes.items()}
            if not (undecided := [name for name in undecided if not prefixes[name].is_certain()]):
                break
        sides = [self._side(name, self._home(name), self.order[:n]) for name, n in lengths.items()]
        return [self._side(REFERENCE, home, self.order[:count]), *sides], other_seed

    def _other_seed(self, count: int) -> Side | None:
        """Several samples of an item show the noise by themselves, and greedy decoding has none."""
        job = self._reference
        has_samples = job.sampling.n > 1 and not job.vote.is_on
        if has_samples or not (self._settings.noise and job.sampling.temperature):
            return None
        logger.info("The reference under another seed, to show the noise")
        run_portion(
            job.changed(seed=job.seed + 1), home := self._out / "noise", self._portion(count)
        )
        return self._side("noise", home, self.order[:count])

    def divergence(self, name: str) -> dict[str, Any]:
        """Return `divergence.json` along the reference's first traces, or `why_not`."""
        from ecusum_fast.evaluation.divergence.run import Divergence  # It imports torch.

        job, count = self._candidates[name], min(self._settings.kl_traces, FIRST_STAGE_ITEMS)
        if not count:
            return {"why_not": "kl_traces is 0"}
        if job.remote.url or self._reference.remote.url:
            return {"why_not": "a server's logits cannot be read"}
        release_executor()
        model = job.model.model_dump() | {"adapter": job.model.adapter or "none"}
        same_weights = job.model == self._reference.model
        settings = DivergenceSettings(
            traces=str(self._home(REFERENCE)),
            model={"trust_remote_code": job.model.trust_remote_code} if same_weights else model,
            precision=None
            if same_weights and job.precision == self._reference.precision
            else job.precision,
            engine={"kv_dtype": job.engine.kv_dtype},
            backend=job.backend,
            device=job.device,
        )
        indices = {self._numbers[item] * job.sampling.n for item in self.order[:count]}
        try:
            home = self._out / "divergence" / f"{folder_name(name)}-{count}"
            return Divergence(settings, indices).run(home)
        except UsageError as error:  # The two may not fit at once, and the verdict stands without.
            logger.warning("%s gets no divergence: %s", name, error)
            return {"why_not": str(error)}


def check_candidates(candidates: dict[str, Job]) -> None:
    """Find a wrong path or address before the reference has been decoded."""
    from ecusum_fast.engine.models.loading import weights_need

    for name, job in candidates.items():
        try:
            if job.remote.url:
                require_keepable_job(job)
            elif job.executor.address is None:  # A cluster has files of its own.
                vocabulary_alone(job).check_reasoning(job.reasoning)
                weights_need(job.decoder)
        except UsageError as error:
            raise UsageError(f"the candidate {name}: {error}") from None
