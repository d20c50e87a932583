"""Score given tokens as the sampler and the monitor would have, had they been drawn."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from ecusum_fast.control.controller import BROKEN_LOGITS
from ecusum_fast.control.recording import trace_of
from ecusum_fast.control.rules import Rules
from ecusum_fast.control.transcript import Transcript
from ecusum_fast.engine.backend import NativeBackend
from ecusum_fast.engine.controlled import row_settings
from ecusum_fast.engine.reading import likeliest_rows
from ecusum_fast.errors import UsageError
from ecusum_fast.kernels.decode_step.layout import GENERATED, IN_PROMPT
from ecusum_fast.kernels.decode_step.reference import penalise
from ecusum_fast.kernels.decode_step.state import PLAIN, Cuts, RowSettings
from ecusum_fast.kernels.forms import Kernels
from ecusum_fast.kernels.score.layout import ENTROPY, LOGPROB, WIDTH
from ecusum_fast.monitor.replaying import replay
from ecusum_fast.monitor.scores import PLAIN_SCORES, SCORES
from ecusum_fast.scheduling.generation import Generation
from ecusum_fast.scheduling.sequence import Reading, Request
from ecusum_fast.traces.likeliest import forced_row
from ecusum_fast.traces.trace import Trace, noise_key

PLAIN_SAMPLING = {"temperature": 1.0, "min_p": 0.0}


@dataclass(frozen=True)
class Given:
    """A prompt and the tokens after it. If a trace was their `source`, its injections stay such."""

    item_id: str
    prompt_ids: list[int]
    token_ids: list[int]
    source: Trace | None = None
    prompt: str | None = None  # as a trace keeps it

    def check(self, vocab: int, max_positions: int) -> None:
        problem, length = None, len(self.prompt_ids) + len(self.token_ids)
        if not self.prompt_ids:
            problem = "the prompt is empty, and the first token needs one before it"
        elif not self.token_ids:
            problem = "the continuation is empty, so there is nothing to score"
        elif length > max_positions:
            problem = (
                f"the prompt and the continuation are too long: {length:,} tokens pass the "
                f"model's context of {max_positions:,} positions"
            )
        elif not 0 <= min(ids := self.prompt_ids + self.token_ids) <= max(ids) < vocab:
            problem = f"token ids run from 0 to {vocab - 1}. Are these another tokenizer's?"
        if problem:
            raise UsageError(f"item {self.item_id}: {problem}")


@dataclass
class Scorer:
    """Takes the logits before `tokens[first:]`, a stretch at a time, and keeps their scores."""

    kernels: Kernels
    vocab: int
    tokens: list[int]
    first: int
    listed: int = 0
    sampler: RowSettings = field(default_factory=lambda: RowSettings(temperature=1, min_p=0))
    _scores: list[np.ndarray] = field(default_factory=list)
    _plain: list[np.ndarray] = field(default_factory=list)
    _listings: list[np.ndarray] = field(default_factory=list)

    def reading(self, decodes: bool = False) -> Reading:
        return Reading(self.first, self.take, decodes)

    @property
    def broken(self) -> bool:
        return any(np.isnan(part).any() for part in self._scores)

    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the entropies and the log-probabilities."""
        return tuple(np.concatenate(self._scores).T.copy())

    def plain_columns(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the same of the plain softmax, if the sampler `measures_plain`."""
        return tuple(np.concatenate(self._plain).T.copy())

    def listings(self) -> np.ndarray:
        """Return each token's likeliest rivals, as rows of `Likeliest`."""
        return np.concatenate([np.empty((0, 1 + 2 * self.listed), np.float32), *self._listings])

    def take(self, start: int, logits: torch.Tensor) -> None:
        cuts = Cuts.of(self.sampler, self.vocab)
        plain = cuts == PLAIN and not self.sampler.penalises_history
        if plain or self.listed or self.sampler.measures_plain:
            scores = self._score(start, logits, self.listed, PLAIN)
            self._plain.append(scores[:, [ENTROPY, LOGPROB]])
            self._listings.append(likeliest_rows(scores, self.listed))
        if not plain:
            edited = self._penalised(start, logits) if self.sampler.penalises_history else logits
            scores = self._score(start, edited, 0, cuts)
        self._scores.append(scores[:, [ENTROPY, LOGPROB]])

    def _score(self, start: int, logits: torch.Tensor, listed: int, cuts: Cuts) -> np.ndarray:
        rows = len(logits)
        tokens = logits.new_tensor(self.tokens[start : start + rows], dtype=torch.int32)
        out = logits.new_empty((rows, WIDTH), dtype=torch.float32)
        self.kernels.score(logits, self.vocab, tokens, torch.full_like(tokens, listed), out, cuts)
        return out.numpy(force=True)

    def _penalised(self, start: int, logits: torch.Tensor) -> torch.Tensor:
        """Penalise each row under the tokens before its own. Only their columns change."""
        rows, s = len(logits), self.sampler
        ids, places = np.unique(self.tokens[: start + rows - 1], return_inverse=True)
        seen = np.zeros((rows, len(ids)), np.int32)
        seen[0, places[: self.first]] = IN_PROMPT
        np.add.at(seen[0], places[self.first : start], GENERATED)
        seen[np.arange(1, rows), places[start:]] = GENERATED
        met = torch.from_numpy(seen.cumsum(axis=0, out=seen)).to(logits.device)
        edited, columns = logits.to(torch.float32, copy=True), torch.from_numpy(ids).to(met.device)
        penalties = s.repetition_penalty, s.frequency_penalty, s.presence_penalty
        edited[:, columns] = penalise(edited[:, columns], met, *penalties)
        return edited


def _trace(index: int, given: Given, scorer: Scorer, rules: Rules) -> Trace:
    if scorer.broken:
        raise UsageError(f"item {given.item_id}: {BROKEN_LOGITS}")
    ids, source, detector = given.token_ids, given.source, rules.recipe.detector
    forced = source.forced.copy() if source else np.zeros(len(ids), bool)
    (entropy, logprob), listings = scorer.columns(), scorer.listings()
    entropy[forced] = logprob[forced] = 0
    for place in np.flatnonzero(forced) if scorer.listed else ():
        listings[place] = forced_row(ids[place], scorer.listed)
    live: dict = {"logprob": logprob, "forced": forced, "resets": source.resets if source else ()}
    plain = np.zeros((len(PLAIN_SCORES), len(ids)), np.float32)
    if has_plain := rules.recipe.measures_plain:
        plain[:, ~forced] = np.array(scorer.plain_columns())[:, ~forced]
        live |= dict(zip(PLAIN_SCORES, plain, strict=True), prompt_ids=given.prompt_ids)
    scores = replay(ids, entropy, score=rules.recipe.score, detector=detector, **live)
    scores = replace(scores, key=noise_key(rules.recipe.seed, given.item_id, 0))
    alarming = detector.replayed(scores) >= detector.threshold

    transcript = Transcript(given.prompt_ids, len(ids), rules.markup, scorer.listed, has_plain)
    transcript.list_likeliest(0, listings)
    transcript.extend(ids, np.column_stack([*(getattr(scores, name) for name in SCORES), *plain]))
    transcript.alarms = np.flatnonzero(np.diff(alarming.astype(int), prepend=0) > 0).tolist()
    transcript.finish("eos" if ids[-1] in rules.vocabulary.eos_ids else "stop")
    trace = trace_of(transcript, rules.vocabulary, index=index, item_id=given.item_id, sample=0)
    trace.forced, trace.prompt = forced, given.prompt or (source.prompt if source else None)
    kept = "sample", "finish_reason", "interventions", "answer", "gold", "correct"
    return replace(trace, **{name: getattr(source, name) for name in kept}) if source else trace


def score_all(generation: Generation[NativeBackend], texts: Iterable[Given]) -> Iterator[Trace]:
    """Yield each text's scores as it is finished. Its `index` is its place in `texts`."""
    rules, kernels = generation.rules, generation.backend.runner.network.kernels
    recipe, vocabulary = rules.recipe, rules.vocabulary
    sampling = recipe.sampling.logprobs, row_settings(recipe)
    open_: dict[int, tuple[Given, Scorer]] = {}

    def requests() -> Iterator[Request]:
        for index, given in enumerate(texts):
            given.check(vocabulary.size, rules.max_positions)
            tokens, first = given.prompt_ids + given.token_ids, len(given.prompt_ids)
            scorer = Scorer(kernels, vocabulary.size, tokens, first, *sampling)
            open_[index] = given, scorer
            yield Request(index, given.item_id, 0, tokens, reading=scorer.reading())

    for finished in generation.stream(requests()):
        for index in (trace.index for trace in finished):
            yield _trace(index, *open_.pop(index), rules)
