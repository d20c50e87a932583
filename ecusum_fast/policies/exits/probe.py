"""One probe: the model's answer, had it been asked for one at some place in its reasoning."""

import math
import re
from dataclasses import dataclass

_BRACES = re.compile(r"\\.|[{}]", re.DOTALL)


@dataclass(frozen=True, kw_only=True)
class Probe:
    position: int  # the kept tokens before it
    answer: str | None  # None for a box that is empty or was not closed
    logprob: list[float]  # of each token after the cue, at temperature 1
    token_ids: list[int] | None = None  # those tokens, which an imported probe may lack
    cost: int = 0  # they and the cue's

    @property
    def confidence(self) -> float:
        return -math.inf if self.answer is None else math.fsum(self.logprob)


def read_box(cue: str, written: str) -> tuple[bool, str | None]:
    """Return whether the text after the cue has closed its box, and the answer in it."""
    text, depth, start = "{" * cue.endswith("{") + written, 0, 0
    for brace in _BRACES.finditer(text):
        if brace[0] == "{":
            start, depth = start if depth else brace.start(), depth + 1
        elif brace[0] == "}" and depth and not (depth := depth - 1):
            answer = text[start + 1 : brace.start()].strip()
            return True, answer if answer and not text[:start].strip() else None
    return False, None
