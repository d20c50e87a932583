"""A detector's long table of numbers as one line of text, so that a config stays quick to read."""

import base64
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike


def pack(values: ArrayLike) -> str:
    """Return the values as little-endian float64, in Base64."""
    return base64.b64encode(np.asarray(values, "<f8").tobytes()).decode()


@lru_cache(64)
def unpack(text: str) -> np.ndarray:
    """Raise `ValueError` unless `pack` could have made the text from finite numbers."""
    values = np.frombuffer(base64.b64decode(text, validate=True), "<f8")
    if not np.isfinite(values).all():
        raise ValueError("it holds a number that is not finite")
    return values
