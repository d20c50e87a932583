"""The names of a GGUF file in several parts, as llama-gguf-split gives them."""

import re

_PART = re.compile(r"(.*)-(\d{5})-of-(\d{5})(\.gguf)", re.IGNORECASE)


def part_names(name: str) -> list[str]:
    """Of all the parts that this one belongs to, in order. A whole file is its own only part."""
    if not (found := _PART.fullmatch(name)) or not 0 < int(found[2]) <= int(found[3]):
        return [name]
    stem, _, count, suffix = found.groups()
    return [f"{stem}-{number:05}-of-{count}{suffix}" for number in range(1, int(count) + 1)]
