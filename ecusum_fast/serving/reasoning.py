"""Split a reply into its reasoning and its answer, piece by piece."""

OPEN, CLOSE = "<think>", "</think>"


def _partial_tag(text: str, tag: str) -> int:
    """How many characters at the end of `text` may be the start of `tag`."""
    return next((size for size in range(len(tag) - 1, 0, -1) if text.endswith(tag[:size])), 0)


class Splitter:
    """`reasoning` says whether the text begins inside the block. If None, it may open one itself.

    The tags belong to neither part.
    """

    def __init__(self, reasoning: bool | None) -> None:
        self.reasoning, self._held = reasoning, ""

    def feed(self, text: str, last: bool = False) -> tuple[str, str]:
        """What is now known to be reasoning, and to be the answer."""
        text, self._held = self._held + text, ""
        if self.reasoning is None:
            if OPEN.startswith(start := text.lstrip()) and start != OPEN and not last:
                self._held = text
                return "", ""
            self.reasoning = start.startswith(OPEN)
            text = start.removeprefix(OPEN) if self.reasoning else text
        if not self.reasoning:
            return "", text
        thought, closed, answer = text.partition(CLOSE)
        self.reasoning = not closed
        sure = len(thought) - (0 if closed or last else _partial_tag(thought, CLOSE))
        self._held = thought[sure:]
        return thought[:sure], answer
