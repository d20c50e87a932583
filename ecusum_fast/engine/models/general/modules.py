"""Swap some of a model's modules for others."""

from collections import Counter
from collections.abc import Callable
from typing import Any


def replace_modules(model: Any, make: Callable[[Any], Any]) -> None:
    """Replace modules from the top down. None from `make` keeps one. A shared one is made once."""
    made: dict[int, Any] = {}  # of shared modules alone, so that the others are freed at once
    counts = Counter(id(module) for _, module in model.named_modules(remove_duplicate=False))

    def visit(parent: Any) -> None:
        for name in list(parent._modules):
            if (child := parent._modules[name]) is None:
                continue
            if (new := made[id(child)][1] if id(child) in made else make(child)) is None:
                visit(child)
                continue
            if counts[id(child)] > 1:
                made[id(child)] = child, new
            parent._modules[name] = new

    visit(model)
