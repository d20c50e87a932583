"""The careful reading of an answer that is one of the choices A to J."""

import re

from ecusum_fast.tasks.grading import statements
from ecusum_fast.tasks.grading.passages import Passage

LETTERS = "ABCDEFGHIJ"
_MARKUP = re.compile(r"\\(?:text\w*|math\w*|mbox|boxed|rm|bf|left|right)\b|\\[()\[\]]|[{}$*`]|__")
_SPACING = re.compile(r"\\[ ,;:!]|\\q?quad|~")
_WIDE = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)} | {ord("。"): ord(".")}
_OPENING = re.compile(
    r"[\s:\"']*+(?:(?i:(?:the )?(?:correct |final )?(?:answer|option|choice|letter)(?: is)?)"
    r"\b[\s:]*+)?(?P<open>[(\[] ?)?(?P<letter>[A-Ja-j])(?P<close> ?[)\]])?"
)
# What makes a letter part of a formula or a word: C_6, E = 4, D-glucose, I'm, f(x).
_ATTACHED = re.compile(r"[A-Za-z0-9_^(/+]|['’.-][A-Za-z]| ?[=+≈]|<(?!/)| [<>]")
_ANOTHER = re.compile(r" ?(?:,|&|/|,? ?(?:and|or)) ?[(\[]?[A-J](?![\w'])(?! (?:is|are|[a-z]+s)\b)")
_NOT_A_NOUN = re.compile(r" (?:because|since|as|is|and|or|not|which|with|for|based|given)\b")
_LABELLED = re.compile(r"[\s#>-]*+(?:[(\[]([A-J])[)\]]|([A-J])(?:[).:](?!\w)|\s*$))")
_VERDICT = re.compile(
    r"(?:\b(?i:option|choice) )?(?<![\w(])\(?([A-J])\)? is (?:the )?(?:correct|right|best|answer)\b"
    r"|\b(?i:choose|pick|select|go with|it is|it's)(?: option| choice)? "
    r"\(?([A-J])\b(?![-'_=]| [a-z])"
)
_MENTION = re.compile(r"(?<![\w)])\(([A-J])\)(?!-)|\b(?i:option|choice) \(?([A-J])\b")
_BOLD = re.compile(r"\*\*\(?([A-J])(?:[).:][^*\n]{0,200})?\*\*")


def _bare(text: str) -> str:
    return _SPACING.sub(" ", _MARKUP.sub("", text.translate(_WIDE)))


def opening_letter(text: str) -> str | None:
    """Return the choice that a text opens with, as in `\\textbf{(C) } 4`. Two give both."""
    text = _bare(text)
    if (match := _OPENING.match(text)) is None:
        return None
    letter, rest = match["letter"], text[match.end() :]
    if not match["close"]:
        alone = re.match(r"[ \t]*(?:[.,;:]?\s*(?:\n|$)|</|\. )", rest)
        is_word = letter in "AI" and re.match(r" [a-z]", rest) and not _NOT_A_NOUN.match(rest)
        if _ATTACHED.match(rest) or is_word or (letter.islower() and not alone):
            return None
    if another := _ANOTHER.match(rest):
        return f"{letter.upper()}, {another.group()[-1]}"
    return letter.upper()


def gold_letter(gold: str) -> str | None:
    """Return the letter of a gold such as `c`, `(C)` or `C) 4 eV`."""
    labelled = _LABELLED.match(text := _bare(gold).strip()) or len(text) <= 3
    letter = opening_letter(gold) if labelled or text.lower().startswith("option") else None
    return letter if letter and len(letter) == 1 else None


def _stated(text: str) -> statements.Found | None:
    letter = opening_letter(text)
    return statements.Found(letter, 0, text.upper().find(letter[0]) + 1) if letter else None


def _only(matches: list[re.Match[str]]) -> str | None:
    letters = {match[match.lastindex or 0] for match in matches}
    return letters.pop() if len(letters) == 1 else None


def _unmarked(text: str) -> str | None:
    """Find a verdict, or a letter that stands out with no rival, as a list of options has many."""
    text = text[-10 * statements.REACH :]
    lines = [line for line in _bare(text).splitlines() if line.strip()]
    if not lines:
        return None
    if alone := re.fullmatch(r"\s*[(\[]?([A-Ja-j])[)\]]?\.?\s*", lines[-1]):
        return alone[1].upper()
    return (
        _only(list(_VERDICT.finditer("\n".join(lines)))[-1:])
        or _only([match for match in map(_LABELLED.match, lines) if match])
        or _only(list(_BOLD.finditer(text)))
        or _only(list(_MENTION.finditer(re.split(r"(?<=[a-z]{2})[.!] ", lines[-1].strip())[-1])))
    )


def read_letter(passage: Passage) -> str | None:
    """A box that holds something else is the answer only where no letter is given."""
    passage = statements.after_a_disowned_box(passage)
    box = statements.last_boxes(passage.text)
    letter = opening_letter(box.text) if box else None
    found = statements.outright(
        passage, box._replace(text=letter) if box and letter else None, _stated
    )
    if found:
        return found.text
    return (_unmarked(passage.text) if passage.finished else None) or (box.text if box else None)
