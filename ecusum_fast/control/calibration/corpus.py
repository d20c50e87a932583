"""What `traces=` names, scored and labelled for calibration and rescoring."""

import json
import logging
from collections.abc import Container, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from ecusum_fast.control.calibration.bounds import fingerprint, tokenizer_fingerprint
from ecusum_fast.control.calibration.exits.recorded import Recorded
from ecusum_fast.control.calibration.file import NATIVE, Origin, budget_of
from ecusum_fast.errors import CannotCalibrate, UsageError
from ecusum_fast.monitor.detectors import Detector
from ecusum_fast.monitor.quality import Labelled
from ecusum_fast.monitor.replaying import replay
from ecusum_fast.monitor.scores import PLAIN_SCORES
from ecusum_fast.policies.exits.settings import PROBING, Exit
from ecusum_fast.settings import Score
from ecusum_fast.settings.base import Settings
from ecusum_fast.traces.importing import checked_prompt_ids, import_traces, named_encoder
from ecusum_fast.traces.storage import configs
from ecusum_fast.traces.store import open_store
from ecusum_fast.traces.trace import FINISHED, THINKING_BUDGET, Trace, noise_key

logger = logging.getLogger(__name__)


class CorpusSettings(Settings):
    traces: str
    tokenizer: str | None = None
    healthy: Literal["correct", "finished"] = "correct"  # in both cases also not truncated
    score: Score = Score()
    origin: Origin = Origin()


class Corpus:
    """Iterating reads the traces one at a time. `has_entropy` and `origin` hold after that.

    `only` holds the ids of the items to take. With an `exit`, it also gathers them in `recorded`,
    and needs no labels. That exit then has the cue and the places that a run was probed with.
    Traces that were just `decoded` stand in for the path.
    """

    def __init__(
        self,
        settings: CorpusSettings,
        detector: Detector,
        only: Container[str] | None = None,
        exit: Exit | None = None,
        decoded: list[Trace] | None = None,
    ) -> None:
        self.exit, self.recorded = exit or Exit(), list[Recorded]()
        self._grading: Any = ()
        self.settings, self.detector, self._only = settings, detector, only
        self.path = Path(settings.traces).expanduser()
        self.origin, self.has_entropy = settings.origin, True
        self.controlled = 0  # traces in which a policy or an exit intervened
        self.tokenizer: str | None = None  # its fingerprint, where that is known
        self.mixed: list[str] = []  # the settings in which the traces are not all as a live run
        self.prompts: set[str] = set()  # their fingerprints
        self._decoded = decoded
        self._seed = 0
        if decoded is not None:
            return
        if not self.path.exists():
            raise UsageError(f"traces: there is no file or folder '{settings.traces}'")
        if self.path.is_dir():
            self.path = open_store(self.path).folder.parent
            if (self.path / configs.CONFIG).exists():
                config = configs.read_config(self.path)
                self._seed = config["seed"]
                sampling = {k: v for k, v in config["sampling"].items() if k in Origin.model_fields}
                precision = configs.resolved_precision(self.path) or config["precision"]
                sampling["thinking_budget"] = budget_of(config["reasoning"]["budget"])
                sampling["kv_dtype"] = config["engine"]["kv_dtype"]
                runtime = configs.first_runtime(self.path)
                server = runtime.get("remote", {})
                sampling |= {"engine": server.get("kind", NATIVE), "served": server.get("model")}
                self.origin = Origin(model=config["model"]["path"], precision=precision, **sampling)
                self.tokenizer = runtime.get("tokenizer")
                if self.exit.probes:
                    self._take_probing(config)

    def __iter__(self) -> Iterator[Labelled]:
        empty, self.recorded = True, []
        is_own = self._decoded is not None or self.path.is_dir()
        for trace in self._of_run() if is_own else self._imported():
            if self._only is None or trace.item_id in self._only:
                empty = False
                yield trace
        if empty:
            raise CannotCalibrate(f"{self.path} holds no usable traces")

    def describe(self) -> dict[str, Any]:
        return {
            "traces": self.settings.traces,
            "healthy_means": self.settings.healthy,
            "score": self.settings.score.model_dump(),
            "has_entropy": self.has_entropy,
            "origin": self.origin.model_dump(),
            "tokenizer": self.tokenizer,
        }

    def describe_for_calibration(self) -> dict[str, Any]:
        """Add what a later run needs to tell whether a bound holds for it."""
        return self.describe() | {"mixed": self.mixed, "prompts": sorted(self.prompts) or None}

    def _note_prompt(self, item_id: str, prompt: str | None) -> None:
        if prompt is not None and (self._only is None or item_id in self._only):
            self.prompts.add(fingerprint(prompt))

    def _take_probing(self, config: dict[str, Any]) -> None:
        """Take the gap between probes from the run, unless the user gave one."""
        ran, given = Exit.parse(config["exit"], "exit"), self.exit.model_fields_set
        if not ran.probes:
            raise UsageError(f"{self.path} holds no probes. Decode it with exit=record.")
        gap = self.exit.gap if "gap" in given else ran.gap
        if gap < ran.gap:
            raise UsageError(
                f"{self.path} was probed at exit.gap={ran.gap}, so it cannot tell of {gap}"
            )
        if gap > ran.gap > 1:
            self.mixed.append("exit.gap")
            logger.warning(
                "the run was probed at exit.gap=%d, so a gap of %d finds other places live, and "
                "no bound holds",
                ran.gap,
                gap,
            )
        self.exit = self.exit.changed(**{key: getattr(ran, key) for key in PROBING} | {"gap": gap})
        self._grading = config["data"]["grader"], config["data"]["extraction"]

    def _is_healthy(self, correct: bool | None, truncated: bool) -> bool:
        if correct is None and self.exit.probes:
            self.settings = self.settings.changed(healthy="finished")
        return not truncated and bool(correct or self.settings.healthy == "finished")

    def _record(self, recorded: Recorded, scored: Labelled) -> None:
        if self._only is None or scored.item_id in self._only:
            self.recorded.append(replace(recorded, scored=scored))

    def _record_trace(self, trace: Trace, scored: Labelled) -> None:
        if trace.exit_position is not None:
            raise UsageError(
                f"traces in {self.path} exited, which hides their final answers. Use exit=record."
            )
        if trace.changes.get("exit.name") != "none":
            self._record(Recorded.of_trace(trace, *self._grading), scored)

    def _of_run(self) -> Iterator[Labelled]:
        self.controlled = errors = 0
        origins: set[str] = set()
        for trace in self._decoded or open_store(self.path).traces():
            if trace.error or trace.grading_timed_out or trace.grading_error:
                errors += 1
                continue
            self._note_prompt(trace.item_id, trace.prompt)
            changes = {key.removeprefix("sampling."): value for key, value in trace.changes.items()}
            if "reasoning.budget" in changes:
                changes["thinking_budget"] = budget_of(changes["reasoning.budget"])
            origins.add(json.dumps({key: changes.get(key, value) for key, value in self.origin}))
            healthy = self._is_healthy(trace.correct, trace.finish_reason not in FINISHED)
            if trace.correct is None and self.settings.healthy == "correct":
                raise UsageError(f"{self.path} is ungraded: use an `eval` run, or healthy=finished")
            self.controlled += any(step.action != THINKING_BUDGET for step in trace.interventions)
            if self.detector.needs_plain and trace.plain_entropy is None:
                raise UsageError(
                    f"detector={self.detector.name} needs the plain softmax's scores, and "
                    f"{self.path} has none. Decode or `score` it with plain_scores=true."
                )
            if self.detector.needs and not trace.has_entropy:
                raise UsageError(
                    f"detector={self.detector.name} needs entropies, and {self.path} has none. "
                    "Decode it with remote.entropy=always."
                )
            self.has_entropy &= trace.has_entropy
            scores = replay(**trace.for_replay(), resets=trace.resets, score=self.settings.score)
            key = noise_key(self._seed, trace.item_id, trace.sample)
            attempt = sum(step.reset for step in trace.interventions)
            scores = replace(scores, prompt_ids=trace.prompt_ids, attempt=attempt, key=key)
            scored = Labelled(trace.item_id, scores, healthy, trace.truncated, trace.correct)
            if self.exit.probes:
                self._record_trace(trace, scored)
            yield scored
        self._settle_origin(list(map(json.loads, origins)))
        if errors:
            logger.info("Leaving out %d traces that have no verdict, or ended in an error", errors)

    def _settle_origin(self, origins: list[dict[str, Any]]) -> None:
        """Each request to a server may have had its own sampling."""
        if not origins:
            return
        mixed = [key for key, value in origins[0].items() if any(o[key] != value for o in origins)]
        self.mixed += mixed
        self.origin = Origin.parse(origins[0] | dict.fromkeys(mixed))
        if mixed:
            logger.warning(
                "the traces differ in their %s, so a figure holds only for a like mixture",
                ", ".join(mixed),
            )

    def _imported(self) -> Iterator[Labelled]:
        cue = self.exit.cue if self.exit.probes else None
        if self.settings.tokenizer:
            self.tokenizer = tokenizer_fingerprint(named_encoder(self.settings.tokenizer))
        for index, row in enumerate(import_traces(self.path, self.settings.tokenizer, cue)):
            self._note_prompt(row.item_id, row.question)
            if index == 0:
                self.has_entropy, graded = row.entropy is not None, row.correct is not None
                if row.cannot_be_graded and self.settings.healthy == "correct":
                    logger.info("The file has no grades, so every trace that ends is healthy")
                    self.settings = self.settings.changed(healthy="finished")
            try:
                if not (graded or self.exit.probes or self.settings.healthy == "finished"):
                    raise UsageError("no correct, and no gold. Give one, or set healthy=finished.")
                if graded != (row.correct is not None):
                    raise UsageError("some traces are graded and some are not. Grade all or none.")
                if self.has_entropy != (row.entropy is not None):
                    raise UsageError("some traces have entropy and some do not. Give all or none.")
                if missing := [name for name in self.detector.needs if getattr(row, name) is None]:
                    raise UsageError(f"detector={self.detector.name} needs {' and '.join(missing)}")
                given: Any = {"logprob": row.logprob, "score": self.settings.score}
                if self.detector.needs_plain:
                    given |= {name: getattr(row, name) for name in PLAIN_SCORES}
                    given["prompt_ids"] = checked_prompt_ids(row.prompt_ids or [])
                scores = replay(row.token_ids, row.entropy, **given)
                scores = replace(scores, key=noise_key(self._seed, row.item_id, index))
            except UsageError as error:
                raise UsageError(f"{row.where}: {error}") from None
            healthy = self._is_healthy(row.correct, row.truncated)
            scored = Labelled(row.item_id, scores, healthy, row.truncated, row.correct)
            if self.exit.probes:
                self._record(Recorded.of_row(row), scored)
            yield scored
