"""The run behind `calibration=auto`: other items than a job's own, decoded without a policy."""

import logging
from pathlib import Path
from typing import Any

from pydantic import Field

from ecusum_fast.control.calibration.automatic import (
    AutoSettings,
    fits_exit,
    items_needed,
    unfitted,
    with_automatic,
)
from ecusum_fast.control.calibration.corpus import Corpus, CorpusSettings
from ecusum_fast.control.calibration.file import NAME, Calibration
from ecusum_fast.errors import CannotCalibrate, UsageError
from ecusum_fast.evaluation.jobs import folder
from ecusum_fast.evaluation.jobs.job import Job
from ecusum_fast.evaluation.jobs.run import run_job
from ecusum_fast.evaluation.jobs.sharing import shared_job, vanilla_folder
from ecusum_fast.monitor.detectors import reads_tokens_alone
from ecusum_fast.policies.exits.settings import Exit
from ecusum_fast.tasks.problems.items import Item
from ecusum_fast.tasks.problems.sources import DataSettings
from ecusum_fast.traces.storage.formats import read_document, write_document
from ecusum_fast.traces.store import TraceStore

logger = logging.getLogger(__name__)

_MARK = "settings.json"  # beside the calibration: what it was asked for
_TRAINING_SPLITS = {"gsm8k": "train"}


def asked_for(job: Job, automatic: "AutoCalibration") -> dict[str, Any]:
    """Return the settings that an automatic calibration depends on, or will replace."""
    return {
        "auto_calibration": automatic.model_dump(),
        "detector": job.detector.describe(),
        "exit": job.exit.model_dump(mode="json"),
        "fits_alarm": automatic.fits_alarm,
    }


def was_asked_for(run: Path) -> dict[str, Any]:
    """Return the same of a stored run, or nothing if it was not calibrated automatically."""
    mark = run / folder.CALIBRATION / _MARK
    return read_document(mark) if mark.exists() else {}


class AutoCalibration(AutoSettings):
    fits_alarm: bool = Field(default=True, exclude=True)  # It is False for an exit alone.

    @property
    def _names_its_rows(self) -> bool:
        return bool(self.path or self.split or self.offset is not None)

    def _sources(self, job: Job) -> list[DataSettings]:
        """Return the rows that may serve, the most alike first."""
        data = job.data.changed(limit=self.items)
        if self._names_its_rows:
            source = {"path": self.path or data.path, "split": self.split or data.split}
            return [data.changed(offset=self.offset or 0, **source)]
        if job.command == "serve":
            return [data] if data.is_given else []
        if job.prompt is not None:
            return []
        sources = [data.changed(offset=data.offset + job.data.limit)] if job.data.limit else []
        if before := min(data.offset, self.items):
            sources.append(data.changed(offset=data.offset - before, limit=before))
        if (split := _TRAINING_SPLITS.get(data.name)) and not data.path and data.split != split:
            sources.append(data.changed(split=split, offset=0))
        return sources

    def _read(self, job: Job) -> list[Item]:
        """Rows that were not asked for by name may well be missing."""
        try:
            return job.changed(data=job.data.changed(limit=None)).items()[: job.data.limit]
        except UsageError as error:
            if self._names_its_rows:
                raise UsageError(f"auto_calibration: {error}") from None
            return []

    def plan(self, job: Job) -> tuple[Job, set[str]]:
        """The vanilla job to fit on, and the ids of its items that are not among `job`'s."""
        own = {item.question for item in job.items()}
        sampling = job.sampling.changed(n=1)
        base = job.uncontrolled().changed(
            seed=self.seed, sampling=sampling, prompt=None, reasoning=job.reasoning
        )
        if not fits_exit(job):
            base = base.changed(exit=Exit())
        if job.remote.url and reads_tokens_alone(job.detector):  # Entropies cost a server time.
            base = base.changed(monitor=False)
        if job.command == "serve":  # Its prompts will have no answers either.
            base = base.changed(command="generate")
        best: tuple[Job, set[str]] = base, set()
        for data in self._sources(job):
            items = self._read(base.changed(data=data))
            others = {item.id for item in items if item.question not in own}
            if len(others) > len(best[1]):
                best = base.changed(data=data.changed(limit=len(items))), others
            if len(items) == self.items and len(others) > len(items) / 2:
                break
        if len(best[1]) < (needed := items_needed(job, self.fits_alarm, self.otherwise == "guess")):
            or_else = " Or raise exit.delta, or give exit.tau." * fits_exit(job)
            if job.command == "serve":
                raise CannotCalibrate(
                    f"calibration needs at least {needed} prompts, and there are {len(best[1])}. "
                    f"Name some with data=NAME or data.path=FILE.{or_else}"
                )
            raise CannotCalibrate(
                f"calibration needs at least {needed} items besides the evaluated ones, and there "
                f"are {len(best[1])}. Leave some out with data.limit, or name others with "
                f"auto_calibration.path or auto_calibration.split.{or_else}"
            )
        return best

    def _decode(self, job: Job, home: Path, sweep: Path | None) -> tuple[Path, set[str]]:
        vanilla, others = self.plan(job)
        run = vanilla_folder(sweep, vanilla) if sweep else home / ".run"
        unlimited = None
        if sweep and (budget := job.reasoning.budget) is not None:
            unlimited, run = run, run.with_name(f"{run.name}-{budget}")
        logger.info("Calibrating on %d other items", len(others))
        run_job(shared_job(vanilla, run.parent), run, unlimited, wait=True)
        return run, others

    def _fit(self, job: Job, run: Path, others: set[str]) -> dict[str, Any]:
        source = CorpusSettings(traces=str(run), healthy="finished", score=job.score)
        corpus = Corpus(source, job.detector, others, job.exit if fits_exit(job) else None)
        return self.fit(job, corpus, self.fits_alarm)

    def calibrated(self, job: Job, out: Path, sweep: Path | None = None) -> Job:
        """A run that was begun keeps its calibration. The cells of a sweep share the decoding."""
        home = out / folder.CALIBRATION
        asked = asked_for(job, self)
        with folder.sole_writer(out):
            folder.require_own(out, job.command)
            if TraceStore(out).is_begun:
                if not (home / _MARK).exists():
                    raise UsageError(
                        f"'{out}' holds a run that was begun without calibration=auto. "
                        "Use its settings to resume it, or choose another out=."
                    )
                # The stored calibration would overrule a changed key, unnoticed.
                folder.require_equal(out, read_document(home / _MARK), asked)
                return with_automatic(job, Calibration(home))
            if (home / NAME).exists() and not (home / _MARK).exists():
                raise UsageError(f"'{home}' holds another calibration. Choose another out=.")
            write_document(home / _MARK, asked)
            try:
                document = self._fit(job, *self._decode(job, home, sweep))
            except CannotCalibrate as reason:
                if self.otherwise == "refuse" or not self.fits_alarm:
                    raise
                document = unfitted(job, reason)
            write_document(home / NAME, document)
        return with_automatic(job, Calibration(home))
