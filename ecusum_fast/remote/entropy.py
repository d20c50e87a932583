"""The sampler's entropy and log-probability, from the likeliest tokens that a server lists."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

from ecusum_fast.remote.messages import IMPOSSIBLE, Ask, Listing

Stage = Literal["plain", "tempered", "cut"]
"""A server lists the model's own softmax, or that after penalties and temperature, or the final."""

_NO_MASS = 1e-5  # Rounding alone leaves the listed probabilities this far short of 1.


class Sampled(NamedTuple):
    """`is_exact` says that every token which the sampler keeps was listed."""

    entropy: float
    logprob: float
    is_exact: bool


def _top_p_floor(values: list[float], wanted_mass: float) -> float:
    """Return the first of the falling log-weights at which their sum reaches that mass."""
    for value in values:
        if (wanted_mass := wanted_mass - math.exp(value)) <= 0:
            return value
    return -math.inf


def sampled(
    token: int, listing: Listing, ask: Ask, stage: Stage, penalty: Callable[[int], float] | None
) -> Sampled:
    """Apply the ask's sampler, whose temperature is above 0, to the listed tokens.

    `penalty` gives what comes off a token's logit. A repetition penalty cannot be applied, since it
    depends on the logit's sign, which a log-probability has lost.
    """
    listed = listing.likeliest
    scale = 1 / ask.temperature if stage == "plain" else 1.0
    unlisted_mass = max(0.0, 1 - math.fsum(map(math.exp, listed.values())))
    # A drawn token that is not among the likeliest says nothing of those between.
    others = [
        value for other, value in listed.items() if other != token or len(listed) <= ask.listed
    ]
    ceiling = min(others, default=0.0)
    weights = listed if listing.logprob == IMPOSSIBLE else listed | {token: listing.logprob}
    if penalty and stage == "plain":
        weights = {other: value - penalty(other) for other, value in weights.items()}
    top = max(weights.values())
    values = sorted(((value - top) * scale for value in weights.values()), reverse=True)
    # No unlisted token has a higher log-weight than this.
    bound = -math.inf if unlisted_mass < _NO_MASS and scale >= 1 else (ceiling - top) * scale

    floor = values[ask.top_k - 1] if 0 < ask.top_k <= len(values) else -math.inf
    floors = [floor]
    if ask.top_p < 1 and stage != "cut":
        mass = math.fsum(math.exp(value) for value in values if value >= floor)
        most_unlisted = 0.0
        if floor < bound:  # It weighs most if it is in as few tokens as the ceiling allows.
            most_unlisted = unlisted_mass * math.exp(min(bound - ceiling, 700))
        least_unlisted = most_unlisted if scale == 1 and not ask.top_k else 0.0
        extremes = least_unlisted, most_unlisted if scale >= 1 or floor >= bound else math.inf
        floors = [max(floor, _top_p_floor(values, ask.top_p * (mass + more))) for more in extremes]
    if ask.min_p:
        floors = [max(each, math.log(ask.min_p)) for each in floors]

    own = (weights[token] - top) * scale if token in weights else values[-1]
    kept = [value for value in values if value >= min(floors[0], own)]  # A cut is rounded.
    total = math.fsum(map(math.exp, kept))
    entropy = math.log(total) - math.fsum(math.exp(value) * value for value in kept) / total
    is_exact = floors[-1] >= bound and not any(floors[-1] <= value < floors[0] for value in values)
    if stage == "plain":
        is_exact &= (
            ask.repetition_penalty == 1 and ask.presence_penalty >= 0 <= ask.frequency_penalty
        )
    return Sampled(entropy, own - math.log(total), is_exact)
