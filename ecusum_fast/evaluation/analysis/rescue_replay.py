"""Replay a rescue with no model: an alarmed trace takes the second model's outcome of its item.

That is `rescue.resume=start`. The first model's tokens count up to the alarm.
"""

from collections import Counter, defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ecusum_fast.control.calibration.bounds import fingerprint
from ecusum_fast.control.calibration.corpus import Corpus
from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.analysis.statistics import difference_interval
from ecusum_fast.monitor.detectors import Detector
from ecusum_fast.monitor.lots import chances_among
from ecusum_fast.traces.graded import Graded, read_graded
from ecusum_fast.traces.importing import named_encoder
from ecusum_fast.traces.store import open_store

_POINTS = 100  # the most steps of a curve


class Second(NamedTuple):
    """It holds one sample of the second model."""

    correct: float
    tokens: float
    prompt: str | None = None  # its fingerprint, where a run has kept it


def read_second(location: str, tokenizer: str | None) -> dict[str, list[Second]]:
    """Return each item's graded samples, from a run's folder or a file."""
    if not (path := Path(location).expanduser()).exists():
        raise UsageError(f"rescue: there is no file or folder '{location}'")
    if path.is_dir():
        items = defaultdict(list)
        for each in open_store(path).outcomes():
            if each.verdict is not None:
                prompt = each.prompt and fingerprint(each.prompt)
                items[each.item_id].append(Second(each.verdict, each.generated_tokens, prompt))
        return dict(items)
    encode = named_encoder(tokenizer) if tokenizer else None

    def second(row: Graded) -> Second:
        if row.tokens is not None:
            return Second(bool(row.correct), row.tokens)
        if encode and row.text is not None:
            return Second(bool(row.correct), len(encode(row.text)))
        raise UsageError(
            f"{location}: item {row.item_id} has no tokens and no token_ids. For text, set "
            "tokenizer=NAME."
        )

    return {item: list(map(second, rows)) for item, rows in read_graded(path, "correct").items()}


class Pairs:
    """Each array has a value for each trace of the first model.

    Samples pair in their order where an item has as many of each model. Otherwise a trace gets the
    mean of the second model's.
    """

    def __init__(self, corpus: Corpus, seconds: dict[str, list[Second]]) -> None:
        self._items, self._highest, rows = [], [], []
        for trace in corpus:
            if trace.correct is None:
                raise UsageError(f"a rescue is judged by its grades, and {corpus.path} has none")
            if trace.item_id not in seconds:
                raise UsageError(
                    f"rescue has no graded trace of item {trace.item_id[:80]}. Traces pair by "
                    "their item_id."
                )
            ends_by_itself = corpus.path.is_dir() and not trace.truncated  # No policy acts then.
            values = corpus.detector.replayed(trace.scores)[: len(trace.scores) - ends_by_itself]
            self._items.append(trace.item_id)
            self._highest.append(np.maximum.accumulate(values))
            rows.append((trace.correct, len(trace.scores), len(values)))
        self._require_same_problems(corpus, seconds)
        self.correct, self.tokens, self.lengths = np.array(rows, float).T
        counts, taken, paired = Counter(self._items), Counter[str](), []
        for item in self._items:
            samples = np.array([sample[:2] for sample in seconds[item]], float)
            paired.append(samples[taken[item]] if len(samples) == counts[item] else samples.mean(0))
            taken[item] += 1
        self.second_correct, self.second_tokens = np.array(paired).T

    def _require_same_problems(self, corpus: Corpus, seconds: dict[str, list[Second]]) -> None:
        if corpus.controlled:
            raise UsageError(f"{corpus.path} has interventions. Replay a run with control=vanilla.")
        for item in self._items if corpus.path.is_dir() and corpus.prompts else ():
            if (prompt := seconds[item][0].prompt) and prompt not in corpus.prompts:
                raise UsageError(f"item {item} is another problem in rescue than in traces")

    def alarms(self, threshold: float) -> np.ndarray:
        """Return each trace's first alarm, or its length if it has none."""
        # In the statistic's own type, as decoding compares.
        return np.array([each.searchsorted(each.dtype.type(threshold)) for each in self._highest])

    def peaks(self) -> np.ndarray:
        return np.array([each[-1] for each in self._highest if len(each)])

    def at(self, alarms: np.ndarray) -> dict[str, float]:
        """Return the figures if each trace is handed over at that position, where it lasts."""
        handed = alarms < self.lengths
        return self._figures(handed, np.where(handed, alarms + 1, self.tokens))

    def by_lot(self, alarms: np.ndarray) -> dict[str, float]:
        """Return the figures to expect of alarms by lot, which are like those given."""
        waits = np.sort(alarms[alarms < self.lengths])
        chances = chances_among(waits, self.lengths, len(alarms))
        reached = np.searchsorted(waits, self.lengths)
        handed, spent = (
            np.append(0, x.cumsum())[reached] for x in (chances, chances * (waits + 1))
        )
        return self._figures(handed, spent + (1 - handed) * self.tokens)

    def gain(self, alarms: np.ndarray) -> dict[str, float]:
        """Return the change in accuracy, with its interval over items."""
        gains = (alarms < self.lengths) * (self.second_correct - self.correct)
        _, items = np.unique(self._items, return_inverse=True)
        return difference_interval(np.bincount(items, gains) / np.bincount(items))

    def _figures(self, handed: np.ndarray, first_tokens: np.ndarray) -> dict[str, Any]:
        loss = float((self.second_correct - self.correct).mean())
        gain = float((handed * (self.second_correct - self.correct)).mean())
        second_tokens = float((handed * self.second_tokens).mean())
        return {
            "accuracy": float(self.correct.mean()) + gain,
            "rescued": float(handed.mean()),
            "rescue_tokens": second_tokens,
            "mean_tokens": float(first_tokens.mean()) + second_tokens,
            "won_back": gain / loss if loss > 0 else None,
        }


def _steps(peaks: np.ndarray) -> list[float]:
    """Return the thresholds at which more traces are handed over, the highest first."""
    distinct = np.unique(peaks)[::-1]
    places = np.linspace(0, len(distinct) - 1, min(len(distinct), _POINTS)).round().astype(int)
    return distinct[places].tolist()


def matched_cap(lengths: np.ndarray, share: float) -> int:
    """Return the cap that hands over the share nearest to that one. Ties go to the larger share."""
    caps = np.unique(np.append(lengths - 1, lengths.max()).clip(0))
    over = len(lengths) - np.searchsorted(np.sort(lengths), caps, side="right")
    return int(caps[np.abs(over - share * len(lengths)).round(9).argmin()])


def replay_rescue(pairs: Pairs, detector: Detector) -> dict[str, Any]:
    """Return the figures at the detector's threshold, its controls', and the curve of each."""

    def capped(cap: float) -> dict[str, float]:
        return {"cap": int(cap), **pairs.at(np.full(len(pairs.lengths), cap))}

    alarms = pairs.alarms(detector.threshold)
    own, nobody = pairs.at(alarms), pairs.at(pairs.lengths)
    tokens = float(pairs.second_tokens.mean())
    swept = [(tau, pairs.alarms(tau)) for tau in _steps(pairs.peaks())]
    return own | {
        "detector": detector.name,
        "tau": detector.threshold,
        "accuracy_difference": pairs.gain(alarms),
        "length_cap": capped(matched_cap(pairs.lengths, own["rescued"])),
        "by_lot": pairs.by_lot(alarms),
        "first_alone": nobody,
        "second_alone": {"accuracy": float(pairs.second_correct.mean()), "rescued": 1.0}
        | {"rescue_tokens": tokens, "mean_tokens": tokens},
        "curves": {
            "detector": [{"tau": tau, **pairs.at(each)} for tau, each in swept],
            "length_cap": [capped(max(0, length - 1)) for length in _steps(pairs.lengths)],
            "by_lot": [pairs.by_lot(each) for _, each in swept],
        },
    }
