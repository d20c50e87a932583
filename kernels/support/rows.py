"""Small steps on rows of floats that several CPU kernels share."""

from typing import Any

from ecusum_fast.kernels.support import simd
from ecusum_fast.kernels.support.jit import helper
from ecusum_fast.kernels.support.vector_ir import LANES


@helper
def copy(source: Any, count: int, target: Any, stride: int = 1) -> None:
    for offset in range(0, count, LANES):
        value = simd.load_first(source, offset, count - offset, 0.0)
        simd.store_first(simd.at(target, offset * stride), stride, count - offset, value)


@helper
def times_sigmoid(value: Any, logit: Any) -> Any:
    """The bound keeps the quotient out of the slow denormals."""
    return value / (1.0 + simd.exp(0.0 - simd.maximum(-60.0, logit)))
