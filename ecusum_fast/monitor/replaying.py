"""Compute the monitor's scores for a finished trace, without a model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ecusum_fast.errors import UsageError
from ecusum_fast.monitor.detectors import Detector, ECusum
from ecusum_fast.monitor.recursions import score_tokens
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


def replay(
    token_ids: ArrayLike,
    entropy: ArrayLike | None = None,
    *,
    logprob: ArrayLike | None = None,
    forced: ArrayLike | None = None,
    resets: Sequence[int] = (),
    score: Score | None = None,
    detector: Detector | None = None,
    **detector_settings: Any,
) -> Scores:
    """Return the arrays `u`, `r`, `a`, `cusum` and `log_e` of generated tokens, in linear time.

    Without entropies `u` is 0. For a trace with backtracks, pass its `forced` and `resets`.
    `mu0` and `lambda_` may be given directly.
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
    constants = score.spike_sigmas, score.spike_floor, score.w_rep, score.w_ent
    u, r, a = score_tokens(
        tokens := tokens.astype(np.int64),
        np.empty(0, np.float32) if entropies is None else entropies,
        injected,
        (score.ngram, score.window, score.spike_window, score.spike_warmup),
        tuple(map(np.float32, constants)),
    )
    cuts, logprobs = np.array(sorted(resets), np.int64), _per_token("logprob", logprob, count)
    scores = Scores(u, r, a, a, a, injected, cuts, entropies, logprobs, tokens)
    cusum, log_e = detector.sums(scores)
    return replace(scores, cusum=cusum, log_e=log_e)
