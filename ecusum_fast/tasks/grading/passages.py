"""Which part of a response holds its final answer."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from ecusum_fast.tasks.grading.languages import QUESTION_HEADING, with_plain_digits
from ecusum_fast.tasks.reasoning.text import ANY_CLOSING, ANY_OPENING

# A base model that has answered goes on to invent the next exercise, or the next turn.
_NEXT = re.compile(
    r"(?:\n|(?<=[.!\d]) )[ \t*#]{0,8}"
    rf"(?:\[Question\]|(?P<sure>Question|{QUESTION_HEADING})(?: ?#?\d{{1,3}})?\*{{0,2}}[:：]"
    r"|(?<=[\n*# ])(?:Q|Problem|Exercise|Human|User)(?: ?#?\d{1,3})?\*{0,2}:)"
)
_RUN_ONS = 8  # how many such headings are considered


@dataclass(frozen=True)
class Passage:
    """Where it is not `finished`, only an answer that is boxed or stated as such counts."""

    text: str
    finished: bool


Reader = Callable[[Passage], str | None]


def _before_run_on(passage: Passage, read: Reader) -> Passage:
    """A heading that no answer precedes may be the question restated, and cuts nothing."""
    text = passage.text
    for _, heading in zip(range(_RUN_ONS), _NEXT.finditer(text), strict=False):
        before, sure = text[: heading.start()], heading["sure"] or "[" in heading.group()
        if read(Passage(before + "\n", finished=bool(sure))) is not None:
            return Passage(before, True)
        if sure and before.strip() and "\nAnswer:" in text[heading.end() :]:
            introduces = before.rstrip().endswith((":", "!")) or "\\boxed" in text
            return passage if introduces else Passage(before, True)
    return passage


def read_final(text: str, truncated: bool, read: Reader) -> str | None:
    """Read what follows the reasoning, and the reasoning only if that holds no answer."""
    text = text.replace("<|begin_of_box|>", "\\boxed{").replace("<|end_of_box|>", "}")  # GLM's
    *earlier, reply = ANY_CLOSING.split(with_plain_digits(text))
    reply, *reopened = ANY_OPENING.split(reply, maxsplit=1)
    final = _before_run_on(Passage(reply, bool(reopened) or not truncated), read)
    passages = [final] if earlier or not reopened else []
    passages += [Passage(part, False) for part in (*reopened, "\n".join(earlier) + "\n")]
    if reopened and not earlier:
        passages.append(Passage(reply, False))
    return next((answer for answer in map(read, passages) if answer is not None), None)
