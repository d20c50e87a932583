"""A puppet whose answer settles at a thought that its prompt decides, as its doubt fades."""

import math
import random
from functools import cache

from ecusum_fast.policies.exits.settings import CUE
from tests.helpers import EOS
from tests.puppets import TURN, words

THOUGHTS = 6


@cache
def mind(prompt):
    """Its answer after each thought, and the odds of another."""
    draw = random.Random(prompt)
    settled, last = draw.randrange(3), draw.choice("678")
    return [
        (last if count >= settled else draw.choice("12"), draw.uniform(0.1, 0.9) / 4**count)
        for count in range(THOUGHTS)
    ]


def thinker(stage):
    symbols = cache(stage.symbols)
    thought = "<open>" + "Wait".join(words(48, seed) for seed in range(THOUGHTS))

    def write(context):
        prompt, _, turn = "".join(map(chr, context)).rpartition(symbols(TURN))
        _, cued, after = turn.rpartition(symbols(CUE))
        _, closed, reply = turn.rpartition(symbols("<close>"))
        answer, odds = mind(prompt)[turn.count(symbols("Wait"))]
        line, done = f"{thought}<close>", turn
        if cued or closed:
            line, done = (f"{{{answer}}}", after) if cued else (f"So \\boxed{{{answer}}}.", reply)
        other = {ord(symbols("0")): math.log(odds)} if cued and len(after) == 1 else {}
        return {ord((symbols(line)[len(done) :] + chr(EOS))[0]): 0.0} | other

    return write
