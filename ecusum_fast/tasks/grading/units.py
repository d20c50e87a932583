"""Take a unit off a value. A variable, a constant or a qualifier is no unit."""

import re
from dataclasses import dataclass

from ecusum_fast.tasks.grading.notation import exact_value

_SCALES = {"hundred": 100, "thousand": 10**3, "million": 10**6, "billion": 10**9}
_SCALES |= {"trillion": 10**12, "dozen": 12}
_POWERS = {"square": 2, "sq": 2, "cubic": 3, "cu": 3, "squared": 2, "cubed": 3}
# Two of these contradict each other. Any other noun, such as "eggs", contradicts nothing.
_MEASURES = (
    "mm millimeter millimetre|cm centimeter centimetre|m meter metre|km kilometer kilometre"
    "|in inch inche|ft foot feet|yd yard|mi mile|mg milligram|g gram|kg kilogram|lb pound|oz ounce"
    "|ml milliliter|l liter litre|s sec second|min minute|h hr hour|day|week|month|year"
    "|cent|dollar usd|degree deg|radian rad|am|pm|mph|kph"
)
_KNOWN = {name: names.split()[0] for names in _MEASURES.split("|") for name in names.split()}
_NO_UNIT = re.compile(
    r"or|and|not|no|more|less|fewer|least|most|than|plus|minus|times|over|mod|modulo|factorial"
    r"|root|half|halve|third|quarter|fourth|fifth|tenth|hundredth|pi|sqrt|log|ln|exp"
    r"|(?:arc)?(?:sin|cos|tan|cot|csc)h?"
)
_WORD = r"(?:\\text\{[^{}\d]*\}|(?<![\\a-zA-Z])[a-zA-Z]++\.?)(?: ?\^\{-?\d\})?"
_TAIL = re.compile(rf"(?<=[\d)}}\]%i])(?: ?{_WORD}(?: ?(?:/|\\cdot))?)++$")


@dataclass(frozen=True)
class Quantity:
    value: str
    scale: int = 1
    measures: tuple[str, ...] = ()
    power: int | None = None

    def contradicts(self, other: "Quantity") -> bool:
        comparable = len(self.measures) == len(other.measures)
        powers = {self.power, other.power} - {None}
        return (comparable and self.measures != other.measures) or len(powers) > 1


def _is_unit(head: str, tail: str, words: list[str]) -> bool:
    stems = [word if word in _KNOWN else word.removesuffix("s") for word in words]
    if not words or any(map(_NO_UNIT.fullmatch, stems)) or words[0] in ("squared", "cubed"):
        return False
    if tail.lstrip().startswith(r"\text"):
        return not re.search(r"(?:[-+=/,(]|\\[a-z]+(?<!\\pi)) ?$", head)
    # Outside \text, letters are a product of variables unless they spell a unit or a word.
    is_word = len(words[0]) > 2 and re.search("[aeiou]", words[0]) and tail.startswith(" ")
    if len(words[0]) == 1:
        spelt = tail.startswith(" ") or "/" in tail
        return spelt and stems[0] in _KNOWN and exact_value(head) is not None
    return stems[0] in _KNOWN or words[0] in _POWERS or bool(is_word)


def split_unit(text: str) -> Quantity:
    for start in range(1, len(text)):
        if not (match := _TAIL.match(text, start)) or re.search(r"(?<!\\p)i$", text[:start]):
            continue
        head, tail = text[:start].strip(), match.group()
        spelt = re.sub(r"\\(?:text|cdot)|\.", " ", re.sub(r"\b([ap])\.m", r"\1m", tail.lower()))
        words = re.findall(r"[^\W\d_]+", spelt)
        if _is_unit(head, tail, words):
            stems = (word if word in _KNOWN else word.removesuffix("s") for word in words)
            powers = [int(digit) for digit in re.findall(r"\^\{(-?\d)\}", tail)]
            powers += [_POWERS[word] for word in words if word in _POWERS]
            measures = tuple(_KNOWN[stem] for stem in stems if stem in _KNOWN)
            return Quantity(head, _SCALES.get(words[0], 1), measures, *powers[:1])
    return Quantity(text)
