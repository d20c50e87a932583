"""Bring the many ways to write one answer to a common LaTeX, and take it apart."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from fractions import Fraction
from itertools import accumulate, pairwise

from ecusum_fast.tasks.grading.languages import with_plain_digits

_SYMBOLS = {"−": "-", "–": "-", "×": r"\times ", "·": r"\cdot ", "÷": "/", "π": r"\pi "}
_SYMBOLS |= {"∞": r"\infty ", "≤": r"\le ", "≥": r"\ge ", "≠": r"\ne ", "±": r"\pm "}
_SYMBOLS |= {"∪": r"\cup ", "∈": r"\in ", "≈": r"\approx ", "√": r"\sqrt", "⁄": "/"}
_TEXT = r"\\text\{([^{}]*)\}"


def _repeating(match: re.Match[str]) -> str:
    whole, fixed, period = match[1] or "0", match[2], match[3]
    value = Fraction(f"{whole}.{fixed}0")
    value += Fraction(int(period), (10 ** len(period) - 1) * 10 ** len(fixed))
    return rf"\frac{{{value.numerator}}}{{{value.denominator}}}"


def _reals_without(match: re.Match[str]) -> str:
    """Write the real numbers, less some, as a union of intervals."""
    points = {point.strip(): exact_value(point.strip()) for point in match[1].split(",")}
    if len(points) > 1 and None in points.values():
        return match.group()
    ends = [r"-\infty", *sorted(points, key=lambda point: points[point] or 0), r"\infty"]
    return r" \cup ".join(f"({low}, {high})" for low, high in pairwise(ends))


_REWRITES: list[tuple[str, str | Callable[[re.Match[str]], str]]] = [
    # Typesetting. A row break goes out of the way first, since it looks like other commands.
    (r"\\\\(?:\[[\d.]+ ?[a-z]{2}\])?", "\0"),
    (r"(?<![\w)}])\*\*(.+?)\*\*", r"\1"),
    (r"\*\*", "^"),
    (r"(?<=\d)(?:\{,\}|,\\! ?|\\,| )(?=\d{3}(?![\d/]))", ""),
    (r"(?<=\d)\{,\}(?=\d)", "."),
    (r"\\?[$€£¥]|\\[()\[\]!]|\\(?:left|right|[bB]igg?[lr]?|displaystyle|pounds|euro)\b", ""),
    (r"\\(?:begin|end)\{(?:align|aligned|equation)\*?\}|&(?= ?=)", ""),
    (r"\\[ ,;:]|\\q?quad\b|~|\s", " "),
    (r"\\[dtc]frac", r"\\frac"),
    (r"\\(?:text(?:bf|it|rm|normal|sf|tt)?|mathrm|mbox) *\{|\{\\rm ", r"\\text{"),
    (r"\\(?:math(?:bf|it|sf)|boldsymbol|bm|boxed|fbox) *\{", "{"),
    (r"\\text\{ *\}", " "),
    (r"\\text\{ *(,|,? *and|,? *or|i|e|(?:[^{}\w]|[\d_α-ω])*) *\}", r" \1 "),
    # Units in other scripts.
    (r"(?<=\d) *([\u0400-\u1fff\u3040-\ud7af]+)[ .]*$", r"\\text{ \1}"),
    (r"(?<=\d) *(?:\\mu|μ) *(?:\\text\{ *|(?=[a-zA-Z]+ *$))([a-zA-Z]+)\}?", r"\\text{ micro\1}"),
    # Sets, and conditions that say nothing new.
    (r"(?<=.),? *(?:\\forall|\\text\{ *for (?:all|every|any)\b)[^=<>]*$", ""),
    (r"\\mathbb\{R\} *(?:\\setminus|\\backslash|-) *\\\{(.+?)\\\}", _reals_without),
    (r"^ *\\\{ *[a-z] *(?:\\in *\\mathbb\{R\} *)?(?:\||\\mid\b|:)(.*)\\\} *$", r"\1"),
    (r"^ *[a-z] *\\in *(?=\\\{)", ""),
    (r"^ *(?:\\text\{ *)(?i:(?:the )?(?:final )?answer(?: is)?)[: ]*\}[: ]*", ""),
    # Marks that leave the number as it is.
    (r"\^ *(?:\{ *\\circ *\}|\\circ)|\\degree\b|°", r"\\text{ degrees }"),
    (r"(?<=\d)(?:\^\{?)?(?:\\text\{ *(?:st|nd|rd|th) *\}|\{?(?:st|nd|rd|th)\b)\}*", ""),
    (r"\\?%|\\text\{ *per ?cent *\}|\bper ?cent\b", "%"),
    # Plain-text mathematics.
    (r"(?<![\\a-zA-Z])(sqrt|pi)(?![a-zA-Z])", r"\\\1"),
    (r"\\sqrt *\(((?:[^()]|\([^()]*\))*)\)", r"\\sqrt{\1}"),
    (r"\\sqrt *(\d+(?:\.\d+)?|[a-z])", r"\\sqrt{\1}"),
    (r"\\frac *(\d) *(\d)", r"\\frac{\1}{\2}"),
    (r"\\frac *(\{[^{}]*\}) *(\d)", r"\\frac\1{\2}"),
    (r"\^ *(-?\d+(?:\.\d+)?)", r"^{\1}"),
    (r"(?<![\d./^])(\d+) +(\d+)/(\d+)", r"\1\\frac{\2}{\3}"),
    (r"(\d*)\.(\d*)\\(?:overline|bar)\{(\d+)\}", _repeating),
    (r"<=|\\leq(?:slant)?\b", r"\\le "),
    (r">=|\\geq(?:slant)?\b", r"\\ge "),
    (
        r"^( *[a-zA-Z]? *)\\(?:approx|simeq|sim)(?![a-z])",
        lambda match: f"{match[1]}=" if match[1].strip() else "",
    ),
    (r"\\approx[^,;]*|\\text\{ *\([a-zA-Z ]{3,}\) *\}|(?<= )\([a-zA-Z ]{4,}\) *$", ""),
    (r" +", " "),
    ("\0", r"\\\\"),
]
_COMPILED = [(re.compile(pattern), replacement) for pattern, replacement in _REWRITES]
_BRACKET = re.compile(r"\\\\|\\begin\b|\\end\b|\\[lr]angle|[(\[{}\])]")
_GROUPED = re.compile(r"(?<![\d,.])[1-9]\d{0,2}(?:,\d{3})+(?![\d]|,\d)")


def _depths(text: str) -> list[int]:
    """Count the brackets of any kind that are open at each character, those of `(0, 1]` too."""
    changes = [0] * len(text)
    for match in _BRACKET.finditer(text):
        if match.group() in ("(", "[", "{", r"\begin", r"\langle"):
            changes[match.start()] += 1
        elif match.group() != "\\\\":
            changes[match.start()] -= 1
    return list(accumulate(changes))


def split(text: str, separator: str) -> list[str]:
    """Return the parts between those matches of a pattern that stand outside all brackets."""
    depths, parts, start = _depths(text), [], 0
    for match in re.finditer(separator, text):
        if depths[match.start()] == 0:
            parts.append(text[start : match.start()])
            start = match.end()
    return [part.strip() for part in (*parts, text[start:])]


def enclosed(text: str) -> bool:
    """Tell whether its first bracket closes at its very end."""
    depths = _depths(text.removeprefix("\\"))
    return len(depths) > 1 and min(depths[:-1]) > 0 and text[-1] in ")]}"


def unwrap(text: str) -> str:
    """Drop the brackets around a single value, and a closing full stop."""
    while True:
        text = text.strip().removesuffix(".").strip()
        if whole := re.fullmatch(_TEXT, text):
            text = whole[1]
        elif text[:1] in "({" and enclosed(text) and len(split(text[1:-1], ",")) == 1:
            text = text[1:-1]
        else:
            return text


def _join_thousands(text: str) -> str:
    """`1,250` is one number, except that `(1,250)` is a pair."""

    def join(match: re.Match[str]) -> str:
        before, after = text[: match.start()].rstrip(" -"), text[match.end() :].lstrip()
        is_pair = before.endswith(("(", "[", r"\{")) and after.startswith((")", "]", r"\}"))
        return match.group() if is_pair else match.group().replace(",", "")

    return _GROUPED.sub(join, text)


def normalise(answer: str) -> str:
    text = re.sub("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+", r"^{\g<0>}", answer.replace("\0", ""))
    text = re.sub("[₀-₉]+", r"_{\g<0>}", re.sub("[¼-¾⅐-⅞]", r" \g<0>", text))
    text = with_plain_digits(unicodedata.normalize("NFKC", text)).translate(str.maketrans(_SYMBOLS))
    for pattern, replacement in _COMPILED:
        text = pattern.sub(replacement, text)
    return unwrap(_join_thousands(text))


def members(text: str) -> Iterator[str]:
    """Return the answers in a list, a set or a union, with each `\\pm` written out."""
    if text.startswith(r"\{") and enclosed(text):
        text = text[2:-2]
    for part in filter(None, split(text, r"[,;]|\b(?:and|or)\b|\\cup\b")):
        signs = [("+", "-"), ("-", "+")] if r"\pm" in part else [("+", "-")]
        for plus, minus in signs:
            yield unwrap(part.replace(r"\pm", plus).replace(r"\mp", minus))


_DECIMAL = r"(?:\d+\.?\d*|\.\d+)"
_NUMBER = re.compile(
    rf"(?P<sign>[-+]?)(?:(?P<whole>\d*)\\frac\{{(?P<top>-?{_DECIMAL})\}}\{{(?P<bottom>{_DECIMAL})\}}"
    rf"|(?P<digits>{_DECIMAL})(?:/(?P<under>{_DECIMAL})|[eE](?P<e>[-+]?\d{{1,3}})"
    r"|(?:\\times|\\cdot|\*|x)10\^\{(?P<ten>[-+]?\d{1,3})\})?)",
    re.ASCII,
)


def exact_value(text: str) -> Fraction | None:
    """Return the value of a decimal, a fraction, a mixed number or scientific notation."""
    if re.search(r"[\d.] [\d.]", text) or not (match := _NUMBER.fullmatch(text.replace(" ", ""))):
        return None
    if (divisor := Fraction(match["bottom"] or match["under"] or 1)) == 0:
        return None
    value = Fraction(match["top"] or match["digits"]) / divisor + int(match["whole"] or 0)
    value *= Fraction(10) ** int(match["e"] or match["ten"] or 0)
    return -value if match["sign"] == "-" else value


def for_sympy(text: str) -> str:
    """Decimals become fractions, so that nothing is rounded, and integers lose leading zeros.

    math-verify takes a text for complex only if its `i` stands apart, so each is set apart.
    """

    def fraction(match: re.Match[str]) -> str:
        value = Fraction(match.group())
        return rf"(\frac{{{value.numerator}}}{{{value.denominator}}})"

    text = re.sub(r"[0-9]*\.[0-9]+(?:[eE][-+]?[0-9]{1,3}\b)?", fraction, text)
    text = re.sub(r"(?<![a-zA-Z\\_])i(?![a-zA-Z])", " i ", text)
    return re.sub(r"(?<![\d.])0+(?=\d)", "", text)


_VARIABLE = re.compile(
    r"\\(?:text|mathbb|begin|end)\{[^{}]*\}"
    r"|(\\(?i:gamma|delta|theta|lambda|xi|sigma|phi|psi|omega)(?![a-zA-Z]))|\\[a-zA-Z]+|([a-zA-Z])"
)


def with_cases_apart(answer: str, gold: str) -> tuple[str, str]:
    """Rename each capital variable whose small letter is in use too: math-verify merges the two."""
    used = {found[1] or found[2] for found in _VARIABLE.finditer(f"{answer} {gold}")} - {None}
    taken = {name.lower() for name in used}
    spare = (letter for letter in "qwuvjkzyxtsrpnmhgcba" if letter not in taken)
    capitals = sorted(name for name in used if name != name.lower() and name.lower() in used)
    names = {name: f" {letter} " for name, letter in zip(capitals, spare, strict=False)}
    answer, gold = (_VARIABLE.sub(lambda m: names.get(m[0], m[0]), t) for t in (answer, gold))
    return answer, gold
