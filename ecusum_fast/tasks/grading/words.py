"""Find a word or a name that a text states as its answer, with no box and no cue."""

import re

from ecusum_fast.tasks.grading.statements import Found, retracted

_SENTENCE = re.compile(r"[.!]+(?:\s+|$)|\n")
_IS = r"(?:is|are|was|were|would be)"
# "The capital of Italy is Rome", and "Rome is the capital of Italy".
_DESCRIPTION_FIRST = re.compile(
    rf"\b(?:the|its|their|\w+'s) (?P<topic>\w+)[^,;]*? {_IS} (?:called |named |known as )?"
    r"(?P<value>.+)",
    re.IGNORECASE,
)
_VALUE_FIRST = re.compile(
    rf"(?:^|, )(?!(?:it|this|that|he|she|they)\b)(?P<value>[^,;]+?) {_IS} the (?P<topic>\w+)", re.I
)
_CLAUSE_END = re.compile(r" ?[,;:(—]| (?:because|since|as|who|which|that|and (?:it|he|she))\b")
_UNSURE = re.compile(r"\b(?:or|maybe|perhaps|possibly|if|whether)\b|\?", re.IGNORECASE)


def _bare(words: str) -> str:
    return re.sub(r"^(?:an?|the) ", "", words.strip(" *_\"'“”").casefold())


def states(text: str, word: str) -> bool:
    """Tell whether the text opens with that word alone, or last says of some topic that it is it.

    So a remark that follows the answer does not hide it, and a correction does replace it.
    """
    first, *rest = _SENTENCE.split(text.strip())
    if taken_back := retracted(text, Found("", 0, len(first))):
        first, *rest = _SENTENCE.split(taken_back.strip(" ,"))
    opening = _CLAUSE_END.split(first)[0] if _bare(word) in ("yes", "no") else first
    values = {"the bare answer": opening}
    for sentence in filter(str.strip, (first, *rest)):
        if len(sentence.split()) <= len(word.split()):
            values["the bare answer"] = sentence
        for pattern in _DESCRIPTION_FIRST, _VALUE_FIRST:
            if found := pattern.search(sentence[:400]):
                value = _CLAUSE_END.split(found["value"])[0]
                values[found["topic"].casefold()] = "" if _UNSURE.search(sentence) else value
    return _bare(word) in map(_bare, values.values())
