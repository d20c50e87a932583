"""Compute the monitor's scores of given tokens, without a model."""

import math
from array import array
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ecusum_fast.errors import UsageError
from ecusum_fast.monitor.detectors import Detector, ECusum
from ecusum_fast.monitor.recursions import score_last_tokens, score_tokens
from ecusum_fast.monitor.scores import Scores
from ecusum_fast.settings import Score


def _per_token(name: str, values: ArrayLike | None, count: int) -> np.ndarray | None:
    if values is None:
        return None
    try:
        array = np.array(values, np.float32)
    except (TypeError, ValueError, OverflowError):
        raise UsageError(f"{name} must be a list of numbers") from None
    if array.shape != (count,):
        raise UsageError(f"{name} has {array.size} values for {count} tokens")
    # A given token may be one that the sampler would never draw.
    sound = np.isfinite(array) | (np.isneginf(array) & (name == "logprob"))
    if not sound.all():
        raise UsageError(f"{name} is not finite at token {np.argmin(sound)}")
    return array


@lru_cache(64)
def _kernel_arguments(score: Score) -> tuple[tuple[int, ...], tuple[np.float32, ...]]:
    constants = score.spike_sigmas, score.spike_floor, score.w_rep, score.w_ent
    windows = score.ngram, score.window, score.spike_window, score.spike_warmup
    return windows, tuple(map(np.float32, constants))


def continue_scores(
    earlier_ids: list[int],
    earlier_entropies: Sequence[float],
    running_sums: tuple[float, float],
    token_ids: list[int],
    rows: np.ndarray,
    score: Score,
    detector: Detector,
) -> None:
    """Complete the scores of new tokens, in `rows` of [tokens, ROW] that hold their entropies.

    The earlier tokens must fill the score's windows. Where the entropies are NaN, `u` is 0.
    """
    entropies = np.empty(0, np.float32)
    if not math.isnan(rows[0, 0]):
        entropies = np.concatenate([earlier_entropies, rows[:, 0]], dtype=np.float32)
    sums = np.array([detector.mu0, detector.lambda_, *running_sums], np.float32)
    tokens = np.frombuffer(array("q", earlier_ids + token_ids), np.int64)
    score_last_tokens(tokens, entropies, rows, *_kernel_arguments(score), sums)


def replay(
    token_ids: ArrayLike,
    entropy: ArrayLike | None = None,
    *,
    logprob: ArrayLike | None = None,
    forced: ArrayLike | None = None,
    resets: Sequence[int] = (),
    plain_entropy: ArrayLike | None = None,
    plain_logprob: ArrayLike | None = None,
    prompt_ids: Sequence[int] = (),
    score: Score | None = None,
    detector: Detector | None = None,
    **detector_settings: Any,
) -> Scores:
    """Return the arrays `u`, `r`, `a`, `cusum` and `log_e` of generated tokens, in linear time.

    Without entropies `u` is 0. For a trace with backtracks, pass its `forced` and `resets`.
    `mu0` and `lambda_` may be given directly. Only MGT-B reads the plain scores and the prompt.
    """
    score = score or Score()
    detector = (detector or ECusum()).changed(**detector_settings)
    tokens = np.asarray(token_ids)
    if tokens.ndim != 1 or (tokens.size and tokens.dtype.kind not in "iu"):
        raise UsageError("token_ids must be a flat list of integers")
    count = len(tokens)
    entropies, flags = _per_token("entropy", entropy, count), _per_token("forced", forced, count)
    injected = np.zeros(count, bool) if flags is None else flags != 0
    if entropies is not None:
        entropies[injected] = 0
    u, r, a = score_tokens(
        tokens := tokens.astype(np.int64),
        np.empty(0, np.float32) if entropies is None else entropies,
        injected,
        *_kernel_arguments(score),
    )
    cuts, logprobs = np.array(sorted(resets), np.int64), _per_token("logprob", logprob, count)
    plain = (
        _per_token("plain_entropy", plain_entropy, count),
        _per_token("plain_logprob", plain_logprob, count),
    )
    scores = Scores(u, r, a, a, a, injected, cuts, entropies, logprobs, tokens, *plain, prompt_ids)
    cusum, log_e = detector.sums(scores)
    return replace(scores, cusum=cusum, log_e=log_e)
