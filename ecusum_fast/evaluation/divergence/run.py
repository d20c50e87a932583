"""Carry out a comparison: read what its folder still lacks, save it and break it down."""

import hashlib
import logging
import sys
import time
from collections.abc import Container, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from ecusum_fast.engine.scoring import Given
from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.divergence.breakdown import break_down
from ecusum_fast.evaluation.divergence.pair import common_tokenizer, load_pair
from ecusum_fast.evaluation.divergence.reading import Comparer
from ecusum_fast.evaluation.divergence.settings import DivergenceSettings
from ecusum_fast.evaluation.divergence.store import NAME, Positions, trace_columns
from ecusum_fast.evaluation.jobs import folder
from ecusum_fast.evaluation.jobs.progress import progress_bar
from ecusum_fast.evaluation.jobs.records import note_runtime
from ecusum_fast.evaluation.jobs.run import SAVE_SECONDS
from ecusum_fast.evaluation.jobs.stored_traces import check_spelling, readable
from ecusum_fast.scheduling.backend import Activity
from ecusum_fast.settings import DecoderSettings
from ecusum_fast.tasks.vocabulary import Vocabulary
from ecusum_fast.traces.storage import configs
from ecusum_fast.traces.storage.formats import read_document, write_document
from ecusum_fast.traces.store import open_store
from ecusum_fast.traces.trace import Trace

logger = logging.getLogger(__name__)


class Divergence:
    """All that can be checked without the weights is checked when it is made.

    With `indices`, only those traces of the run are read.
    """

    def __init__(self, settings: DivergenceSettings, indices: Container[int] | None = None) -> None:
        self._indices = indices
        self.settings, self.store = settings, open_store(settings.traces)
        self.original, self.given = settings.sides(self.store.folder.parent)
        self.vocabulary = Vocabulary(common_tokenizer(self.original, self.given), sys.maxsize)
        self.words = {word: self.vocabulary.word_ids([word]) for word in settings.words}
        digest, self.total, self.longest = hashlib.sha256(), 0, 0
        for trace in islice(self._chosen(), settings.limit):
            check_spelling(trace, self.vocabulary, self.original.model.path)
            digest.update(repr([trace.prompt_ids, trace_columns(trace)]).encode())
            self.total += 1
            self.longest = max(self.longest, len(trace.prompt_ids) + len(trace.token_ids))
        if not self.total:
            raise UsageError(f"'{settings.traces}' holds no trace with tokens")
        self.digest = digest.hexdigest()[:16]

    def traces(self) -> Iterator[Trace]:
        """A server may have added more since they were counted."""
        return islice(self._chosen(), self.total)

    def _chosen(self) -> Iterator[Trace]:
        if self._indices is None:
            return readable(self.store)
        chosen = (trace for trace in readable(self.store) if trace.index in self._indices)
        return iter(sorted(chosen, key=lambda trace: trace.index))  # A run's parts have no order.

    def run(self, out: Path) -> dict[str, Any]:
        """The same comparison in the same folder goes on where it stopped."""
        positions, record = Positions(out), self._record()
        with folder.sole_writer(out):
            folder.require_own(out, "divergence")
            if done := {row["index"] for row in positions.rows()}:
                folder.require_equal(out, configs.read_config(out), record)
                logger.info("%s holds %d of %d traces already", out, len(done), self.total)
            else:
                configs.write_config(out, record)
            if len(done) < self.total:
                self._read(self._comparer(out, bool(done)), positions, done)
            return write_document(out / NAME, self._summary(out, list(positions.rows())))

    def _record(self) -> dict[str, Any]:
        original = self.original.model_dump(mode="json", include={"model", "precision"})
        return {
            "command": "divergence",
            "traces_digest": self.digest,
            "words": list(self.words),
            **self.given.model_dump(mode="json"),
            "original": original | {"kv_dtype": self.original.engine.kv_dtype},
        }

    def _comparer(self, out: Path, resuming: bool) -> Comparer:
        original, given = pair = load_pair(self.original, self.given, self.longest)
        for trace, decoder in ((trace, decoder) for trace in self.traces() for decoder in pair):
            limits = decoder.vocabulary.size, decoder.engine.model.network.shape.max_positions
            try:
                Given(trace.item_id, trace.prompt_ids, trace.token_ids).check(*limits)
            except UsageError as error:
                raise UsageError(f"{decoder.settings.model.path}: {error}") from None
        note_runtime(out, given.describe() | {"original": original.describe()}, resuming)
        return Comparer(*pair, [token for ids in self.words.values() for token in ids])

    def _read(self, comparer: Comparer, positions: Positions, done: set[int]) -> None:
        rows: list[dict[str, Any]] = []
        saved_at, counts = 0.0, (len(done), self.total)
        with progress_bar("divergence", *counts, lambda: Activity(comparer.tokens, 1)) as advance:
            try:
                for trace in (trace for trace in self.traces() if trace.index not in done):
                    rows.append(trace_columns(trace) | comparer.compare(trace, lambda: advance(0)))
                    advance(1)
                    if time.monotonic() - saved_at >= SAVE_SECONDS:
                        positions.append(rows)
                        rows, saved_at = [], time.monotonic()
            finally:
                if rows:
                    positions.append(rows)

    def _summary(self, out: Path, rows: list[dict[str, Any]]) -> dict[str, Any]:
        def side(settings: DecoderSettings, runtime: dict[str, Any]) -> dict[str, Any]:
            return {"model": settings.model.path} | runtime

        runtime = read_document(out / configs.VERSIONS)["starts"][-1]["runtime"]
        return {
            "command": "divergence",
            **break_down(rows, self.words, self.vocabulary.spelling),
            "traces": self.settings.traces,
            "original": side(self.original, runtime.pop("original")),
            "given": side(self.given, runtime),
        }
