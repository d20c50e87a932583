"""MGT-B as its description reads, with no care for speed."""

import math
from collections import Counter
from statistics import fmean

WEIGHTS = 0.15, 0.10, 0.20, 0.35, 0.18, 0.02


def holds(tokens, ngram):
    return any(tokens[i : i + len(ngram)] == ngram for i in range(len(tokens)))


class Obvious:
    """A trace is its prompt, its tokens, and their plain entropies and log-probabilities."""

    def __init__(self, window=64, stride=32, lengths=(6, 7, 8), bands=(0, 512, 1024, 2048, 4096)):
        self.window, self.stride, self.lengths, self.bands = window, stride, lengths, bands
        self.healthy = {}

    def ends(self, tokens):
        return range(self.window, len(tokens) + 1, self.stride)

    def features(self, trace, end):
        prompt, tokens, entropy, logprob = (list(map(float, column)) for column in trace)
        start, counted, rises = end - self.window, 0, []
        for n in self.lengths:
            for first in range(start, end - n + 1):
                if holds(prompt, ngram := tokens[first : first + n]):
                    continue
                counted += 1
                if earlier := [i for i in range(first) if tokens[i : i + n] == ngram]:
                    before = fmean(fmean(logprob[i : i + n]) for i in earlier)
                    rises.append(fmean(logprob[first : first + n]) - before)
        local = fmean(entropy[start:end])
        shift = math.log((local + 1e-8) / (fmean(entropy[:end]) + 1e-8))
        repeats = len(rises) / max(counted, 1), max([0, *rises])
        return local, -fmean(logprob[start:end]), *repeats, max(shift, 0), max(-shift, 0)

    def score(self, trace, end):
        return sum(w * f for w, f in zip(WEIGHTS, self.features(trace, end), strict=True))

    def band(self, end):
        return max(number for number, first in enumerate(self.bands) if first <= end)

    def fit(self, traces):
        for trace in traces:
            for end in self.ends(trace[1]):
                self.healthy.setdefault(self.band(end), []).append(self.score(trace, end))

    def evidence(self, trace, resets=()):
        """Return each window's log E, and whether it may alarm."""
        log_e, quiet, last_end, found = 0, 0, 0, []
        for end in self.ends(trace[1]):
            if any(last_end <= reset < end for reset in resets):
                log_e, quiet = 0, 2
            band = self.band(end)
            while band not in self.healthy:
                band -= 1
            score, healthy = self.score(trace, end), self.healthy[band]
            p = max((1 + sum(other >= score for other in healthy)) / (len(healthy) + 1), 1e-6)
            log_e = max(0, log_e) + math.log(fmean(g * p ** (g - 1) for g in (0.1, 0.3, 0.5, 0.7)))
            found.append((log_e, quiet <= 0))
            quiet, last_end = quiet - 1, end
        return found

    def alarm(self, trace, resets, tau):
        """Return the position of the first alarm after the last reset, or None."""
        windows = zip(self.ends(trace[1]), self.evidence(trace, resets), strict=True)
        since = max(resets, default=0)
        alarms = (end - 1 for end, (log_e, may) in windows if may and log_e >= tau and end > since)
        return next(alarms, None)

    def cut(self, trace, resets, margin=64):
        windows = zip(self.ends(trace[1]), self.evidence(trace, resets), strict=True)
        calm = [end - self.window for end, (log_e, _) in windows if log_e <= 0]
        return max(0, calm[-1] - margin) if calm else 0

    def bans(self, prompt, tokens, cut):
        repeats = Counter(
            tuple(tokens[end - n : end])
            for end in range(cut + 1, len(tokens) + 1)
            for n in self.lengths
            if n <= end
            and holds(tokens[: end - 1], tokens[end - n : end])
            and not holds(prompt, tokens[end - n : end])
        )
        return sorted(repeats, key=repeats.get, reverse=True)[:10]
