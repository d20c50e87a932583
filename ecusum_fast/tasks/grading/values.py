"""The careful reading of an answer that is a number, an expression or a word."""

import re
from collections.abc import Iterator

from ecusum_fast.tasks.grading import statements
from ecusum_fast.tasks.grading.passages import Passage
from ecusum_fast.tasks.grading.words import states

_TAIL = 4000  # characters at the end in which an unmarked answer is looked for
_GROUP = r"\{(?:[^{}]|\{[^{}]{0,60}\}){1,60}\}"
_DIGITS = (
    r"(?:\d{1,3}(?:(?:,|\{,\}|,\\!)\d{3})++(?!\d)"
    r"|\d{1,3}(?:[ \u00a0\u202f]\d{3})++(?![\d/-])|\d++)"
    r"(?:\.\d++|(?<!,\d)(?<!,\d\d)(?:,|\{,\})\d\d?(?!,?\d))?|\.\d++"
)
_ATOM = (
    rf"(?:(?:\\?[$€£])?(?:{_DIGITS})(?:[eE][-+]?\d++| \d++/\d++)?|[½⅓⅔¼¾⅛]|π|∞"
    rf"|\\[dt]?frac{_GROUP}{_GROUP}|\\?sqrt(?:{_GROUP}|\([^()]{{1,40}}\))|√|\\pi\b"
    rf"|(?<![a-zA-Z])[a-z](?![a-zA-Z'])|\([-+*/^\d.a-z√π ]{{1,40}}\)(?<![a-z]{{2}}\)))"
    rf"(?:\^(?:{_GROUP}|-?\w++)|[⁰¹²³⁴⁵⁶⁷⁸⁹]++|_\{{?\d++\}}?)?"
)
_TERM = rf"(?:(?<![\w)\]}}-])[-−])?(?:{_ATOM}){{1,6}}+"
_OPERATOR = r"(?: ?(?:[-−+/×=±]|\*(?!\*)|\\times|\\cdot) ?|:)"
_VALUE = re.compile(
    r"\$\$(?P<display>[^$]{1,600})\$\$|\\\[(?P<block>(?:\\\\|(?!\\[\[\]]).){1,600}+)\\\]"
    r"|\\\((?P<inline>(?:\\\\|(?!\\[()]).){1,600}+)\\\)"
    r"|(?<![\\\d])\$(?P<dollars>(?:[^$\n\\]|\\.){1,300}+)\$(?![\d.]\d|\d)"
    r"|[(\[] ?-?[\d./]{1,20}(?:, ?-?[\d./∞]{1,20}){1,9} ?[)\]](?<!,\d\d\d[)\]])"
    rf"|(?<![\w^.\\])(?<!\^\{{){_TERM}(?:{_OPERATOR}{_TERM}){{0,30}}+"
    r"(?: ?\\?%| (?:thousand|[mb]illion|trillion)\b)?",
    re.ASCII | re.DOTALL,
)
_HAS_VALUE = re.compile(r"\d|[½⅓⅔¼¾⅛π∞]|\\(?:pi|infty)")
_UNIT = re.compile(r"(?:\\[a-z]+\{[^{}]*\}|[ckm]?m|ft|in|/|s)*\^\{?\d\}?")  # Its power is no value.
_PROSE = re.compile(r"(?<![\\\w{])(?!sin|cos|tan|log|sqrt)[A-Za-z]{3,}(?![\w ]*\})")
_LEAD = re.compile(r"(?:[\s*_:：`\"']|(?:about|approximately|exactly|just) )*+", re.IGNORECASE)
_REMARK = re.compile(r"(?<=\s)\((?=[^()]*[A-Za-z]{3})[^()]{1,200}\)|\bnot \S{1,30}")
_BOLD = re.compile(r"\*\*([^*\n]{1,200})\*\*")
_WORDS = re.compile(r"[^\W\d_]+(?:[ '-][^\W\d_]+){0,5}")


def _plain(text: str) -> str:
    """Return a calculation's result. Among bare numbers a dash is a range, and `5m` a length."""
    text = text if re.match(r"[a-z] ?=", text) else text.rpartition("=")[2].strip()
    if re.fullmatch(r"[\d.,$]+(?: ?- ?[\d.,$]+)+", text):
        return text.rpartition("-")[2].strip()
    return re.sub(r"^([-\d.,]+)(?:[mgsh]|m(?:\^\d|[²³])|m/s)$", r"\1", text)


def _values(text: str, symbols: bool = False) -> Iterator[statements.Found]:
    """Find each formula and number. Formulas without a number count only with `symbols`."""
    position = 0
    while match := _VALUE.search(text, position):
        formula = match[match.lastgroup] if match.lastgroup else None
        if match["dollars"] and _PROSE.search(match["dollars"]):  # Two prices, with text between.
            text = f"{text[: match.start()]} {text[match.start() + 1 :]}"
            continue
        position = match.end()
        value = formula.strip() if formula else _plain(match.group())
        wanted = _HAS_VALUE.search(value) or (symbols and formula)
        if wanted and "\\boxed" not in value and not _UNIT.fullmatch(value):
            yield statements.Found(value, match.start(), match.end())


def _opening_value(text: str) -> statements.Found | None:
    start = len(text) - len(text[_LEAD.match(text).end() :])  # type: ignore[union-attr]
    found = statements.joined(text, _values(text, symbols=True))
    if found is None or found.start > start + 1:
        return None
    # A numbered list, or working that goes on, is a solution's start and not its answer.
    rest = text[found.end :]
    listing = found.text == "1" and re.match(r"[.)] +\S", rest) and "\n2" in rest
    working = "=" in text[found.start : found.end] or re.match(r"[^.\n(]*=", rest)
    return None if listing or (working and "=" in rest) else found


def _opening_words(text: str) -> statements.Found | None:
    words = _WORDS.match(text, _LEAD.match(text).end())  # type: ignore[union-attr]
    if words is None:
        return _opening_value(text)
    clause = re.split(r" (?:because|since|as|who|which)\b", words.group())[0]
    return statements.Found(clause, words.start(), words.end())


def _unmarked(text: str) -> str | None:
    """Pick from the last line with a value: the last bold one, else the last outside a remark."""
    tail = text[-_TAIL:] if len(text) <= _TAIL else re.sub(r"^\S*", "", text[-_TAIL:])
    values = list(_values(tail))
    if not values:
        return None
    if (listed := statements.joined(tail, reversed(values))) and re.match(
        r"[a-z]\w? ?=", values[-1].text
    ):
        return listed.text  # x = 2 and x = 3
    line = tail.rfind("\n", 0, values[-1].start) + 1
    values = [found for found in values if found.start >= line]
    bold = [span.start(1) for span in _BOLD.finditer(tail, line)]
    remarks = [remark.span() for remark in _REMARK.finditer(tail, line)]
    stressed = [found for found in values if any(0 <= found.start - at <= 1 for at in bold)]
    direct = [v for v in values if not any(low <= v.start < high for low, high in remarks)]
    return (stressed or direct or values)[-1].text


def _unmarked_words(text: str) -> str | None:
    """Pick from the last line of words: the last bold ones, those after "is", or all if few."""
    plain = re.sub(r"\\text\w*|\\[()\[\]]|[{}$]", "", text[-_TAIL:])
    line = plain.strip().rpartition("\n")[2]
    ending = (_BOLD.findall(line) or re.split(r"\b(?:is|are|was|be) ", line))[-1]
    words = _WORDS.fullmatch(ending.strip(" .!"))
    return words.group() if words else _unmarked(text)


def read_value(passage: Passage, word: str | None = None) -> str | None:
    """With `word`, the answer is expected to be a word or a name, such as that one."""
    passage = statements.after_a_disowned_box(passage)
    text, box = passage.text, statements.last_boxes(passage.text)
    found = statements.outright(passage, box, _opening_words if word else _opening_value)
    unmarked = _unmarked_words if word else _unmarked
    if not passage.finished or (found and found is box):
        return found.text if found else None
    if found is None:
        return word if word and states(text[-_TAIL:], word) else unmarked(text)
    return unmarked(statements.retracted(text, found) or "") or found.text
