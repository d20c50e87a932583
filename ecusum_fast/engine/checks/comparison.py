"""When a kernel's result counts as equal to the reference's."""

import torch

# A few units of rounding in each type: for one value, relative to 1 + |expected|, and for a row,
# relative to its length. Rounding errors average out along a row, and a wrong factor does not.
_VALUE_TOLERANCE = {torch.float32: 1e-3, torch.float16: 1e-2, torch.bfloat16: 5e-2}
_ROW_TOLERANCE = {torch.float32: 1e-3, torch.float16: 4e-3, torch.bfloat16: 1.5e-2}
_SHORTEST_ROW = 16


class MismatchError(Exception):
    pass


def compare(actual: torch.Tensor, expected: torch.Tensor, dtype: torch.dtype) -> None:
    """Raise unless the two differ by no more than rounding in `dtype`. Integers must be equal."""
    tolerance = _VALUE_TOLERANCE[dtype] if expected.is_floating_point() else 0
    actual, expected = actual.cpu().double(), expected.cpu().double()
    wrong = ~((actual - expected).abs() <= tolerance * (1 + expected.abs()))
    if wrong.any():
        got, wanted = float(actual[wrong][0]), float(expected[wrong][0])
        raise MismatchError(
            f"{int(wrong.sum())} of {wrong.numel()} values differ from the reference, "
            f"such as {got:.6g} for {wanted:.6g}"
        )
    if expected.shape[-1] >= _SHORTEST_ROW:
        compare_rows(actual, expected, _ROW_TOLERANCE[dtype])


def compare_rows(actual: torch.Tensor, expected: torch.Tensor, tolerance: float) -> None:
    """Raise if a row, along the last axis, is off by more than that share of its length."""
    actual, expected = actual.cpu().double(), expected.cpu().double()
    lengths = expected.norm(dim=-1)
    # A row that is short because its terms cancel still has their rounding.
    errors = (actual - expected).norm(dim=-1) / (lengths + lengths.mean() / 4 + 1e-30)
    if not (errors <= tolerance).all():
        raise MismatchError(f"a row differs from the reference's by {float(errors.max()):.1%}")
