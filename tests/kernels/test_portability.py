"""The CPU kernels where this machine's instruction set is not the one in use."""

import os
import platform

import pytest

from tests.helpers import run_python


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it names x86 features")
def test_the_portable_nf4_path_without_avx2_or_fma():
    """This is the path that ARM takes: no x86 intrinsic, and 128-bit integer vectors."""
    environment = os.environ | {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "+avx,+f16c"}
    test = "tests/kernels/test_linear.py::test_merged_nf4_weights_match_bitsandbytes[cpu]"
    assert "1 passed" in run_python("-m", "pytest", "-q", test, env=environment)


def test_the_twelve_row_tile_of_avx_512():
    script = """
import torch
from ecusum_fast.kernels.support import microkernel
microkernel.TILE_ROWS = 12
from ecusum_fast.kernels.linear import cpu
cpu._multiply = cpu.numba.njit(cpu._multiply.py_func)  # Not the cached code.
weight = torch.randn(40, 300)
for rows in range(1, 27):
    x = torch.randn(rows, 300)
    torch.testing.assert_close(cpu.PanelLinear(weight, None)(x), x @ weight.T, atol=1e-3, rtol=0)
print(cpu.TILE_ROWS)
"""
    assert run_python("-c", script).strip() == "12"
