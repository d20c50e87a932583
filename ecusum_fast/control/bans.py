"""Choose the n-grams that a retry may not write again."""

from collections import Counter
from collections.abc import Iterator, Sequence

from ecusum_fast.control.transcript import Transcript
from ecusum_fast.policies.base import Bans

Ngram = tuple[int, ...]


def _ngrams(tokens: Sequence[int], bans: Bans) -> Iterator[tuple[int, Ngram]]:
    """Yield each n-gram with the position after it, in the order of those."""
    for end in range(1, len(tokens) + 1):
        for length in range(bans.shortest, min(bans.longest, end) + 1):
            yield end, tuple(tokens[end - length : end])


def most_repeated(transcript: Transcript, cut: int, bans: Bans) -> tuple[Ngram, ...]:
    """Return those that the tokens past `cut` repeat most often, the earliest first among equals.

    An n-gram of the prompt is never banned, since a reply may have to quote it.
    """
    asked = {ngram for _, ngram in _ngrams(transcript.tokens[: transcript.prompt_length], bans)}
    seen: set[Ngram] = set()
    repeats: Counter[Ngram] = Counter()
    for end, ngram in _ngrams(transcript.generated, bans):
        if end > cut and ngram in seen and ngram not in asked:
            repeats[ngram] += 1
        seen.add(ngram)
    return tuple(ngram for ngram, _ in repeats.most_common(bans.most))
