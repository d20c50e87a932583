"""Replay and the repetition measure against slow, obvious versions."""

import math
import statistics

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecusum_fast import UsageError, replay
from ecusum_fast.settings import Score
from ecusum_fast.traces.repetition import consecutive_repetition


def slow_scores(tokens, entropy, forced, n, width):
    cusum = log_e = 0.0
    for t in range(len(tokens)):
        window, before = tokens[max(0, t + 1 - width) : t + 1], entropy[max(0, t - 12) : t]
        grams = [window[i : i + n] for i in range(len(window) - n + 1)]
        r = (
            len({i + k for i, gram in enumerate(grams) if grams.count(gram) > 1 for k in range(n)})
            / width
        )
        u = 0.0
        if len(before) >= 8:
            u = (entropy[t] - statistics.fmean(before)) / (3 * max(statistics.pstdev(before), 0.1))
        u, r = (0, 0) if forced[t] else (min(max(u, 0), 1), r)
        a = min(1, 0.7 * r + 0.3 * u)
        x = 0 if forced[t] else math.log(1 + 0.5 * (a - 0.41))
        cusum, log_e = max(0, cusum + x), log_e + x
        yield u, r, a, cusum, log_e


@pytest.mark.parametrize("seed", range(30))
def test_replay_equals_the_definition(seed):
    random = np.random.default_rng(seed)
    n, width = int(random.integers(1, 5)), int(random.integers(5, 40))
    tokens = random.integers(random.integers(1, 5), size=150).tolist()
    forced = random.random(150) < 0.05
    entropy = (random.exponential(size=150) * ~forced).tolist()
    score = Score(ngram=n, window=width, spike_window=12)
    s = replay(tokens, entropy, forced=forced, score=score)
    expected = list(slow_scores(tokens, entropy, forced, n, width))
    np.testing.assert_allclose(np.transpose([s.u, s.r, s.a, s.cusum, s.log_e]), expected, atol=1e-4)


def test_without_entropies_u_is_zero_and_an_empty_trace_is_fine():
    scores = replay([7] * 130)
    assert not scores.u.any()
    assert scores.r[[3, 4, 129]].tolist() == [0, 5 / 128, 1]
    assert len(replay([], [])) == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [0.5]), "1 values for 2"),
        (([1], [math.nan]), "not finite"),
        (("abc",), "integers"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(UsageError, match=message):
        replay(*arguments)


@given(st.lists(st.lists(st.integers(0, 2), min_size=1, max_size=5), max_size=6), st.randoms())
def test_consecutive_repetition_equals_brute_force(blocks, random):
    tokens = [token for block in blocks for token in block * random.randint(1, 3)]
    spans = (
        period * copies
        for start in range(len(tokens))
        for period in range(1, len(tokens))
        for copies in range(2, (len(tokens) - start) // period + 1)
        if tokens[start : start + period * copies] == tokens[start : start + period] * copies
    )
    assert consecutive_repetition(tokens) == max(spans, default=0) / max(len(tokens), 1)


def test_only_whole_copies_count_in_a_long_loop():
    assert consecutive_repetition(np.arange(32_768) % 1000) == 32_000 / 32_768
