"""The CPU kernels in a second process, and on instruction sets other than this machine's."""

import json
import os
import platform
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import numba
import pytest
from filelock import FileLock

from ecusum_fast.kernels.support.jit import kernel
from ecusum_fast.kernels.support.vector_ir import has_feature
from tests.helpers import run_python
from tests.kernels import emitted_code, every_cpu_kernel

ROOT = Path(__file__).parents[2]
x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="it names x86 features")


def in_a_new_process(module, *arguments, **environment):
    printed = run_python("-m", module.__name__, *arguments, cwd=ROOT, env=os.environ | environment)
    return json.loads(printed)


def test_every_kernel_is_right_here_and_in_a_process_that_loads_the_cache():
    every_cpu_kernel.check_all()
    again = in_a_new_process(every_cpu_kernel)
    assert again["loaded"] >= 15 and not again["compiled"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "target",
    [
        pytest.param({"NAME": "haswell", "FEATURES": emitted_code.AVX2}, id="avx2", marks=x86),
        # ARM takes this path too: no x86 intrinsic, and 128-bit integer vectors.
        pytest.param({"NAME": "x86-64", "FEATURES": "+avx,+f16c"}, id="portable", marks=x86),
    ],
)
def test_every_kernel_is_right_when_compiled_afresh_and_when_loaded(target, tmp_path):
    if not has_feature("avx2"):
        pytest.skip("this CPU cannot run it")
    if target["NAME"] == "haswell" and not has_feature("avx512f"):
        pytest.skip("it is what every other test runs on this CPU")
    environment = {f"NUMBA_CPU_{key}": value for key, value in target.items()}
    environment |= {"NUMBA_CACHE_DIR": str(tmp_path), "OMP_NUM_THREADS": "2"}
    first, second = (in_a_new_process(every_cpu_kernel, **environment) for _ in range(2))
    assert first["compiled"] == second["loaded"] >= 15
    assert first["loaded"] == second["compiled"] == 0


@pytest.mark.slow
@x86
@pytest.mark.parametrize(
    ("cpu", "register", "tiles"),
    [
        ("skylake-avx512", "zmm", [("vpmaddwd", 96)]),
        ("znver4", "zmm", [("vpdpwssd", 96), ("vdpbf16ps", 48)]),
        (emitted_code.ARM, "v", []),
    ],
)
def test_code_for_other_processors_is_aligned_and_fills_their_registers(cpu, register, tiles):
    report = in_a_new_process(emitted_code, cpu)
    assert len(set(report["kernels"])) == 15
    assert report["overaligned"] == report["misaligned"] == []
    assert report["aligned_moves"] or cpu == emitted_code.ARM
    # Each plan has two loops over a full tile, for the first and the rest, that spill nothing.
    assert set(report["registers"]) == {register}
    assert report["loops"].count(["vfmadd|fmla", 48, 0]) >= 10
    for instruction, count in tiles:
        assert report["loops"].count([instruction, count, 0]) >= 2


def test_a_kernel_is_not_saved_while_another_process_holds_the_cache(tmp_path, monkeypatch):
    def double(x):
        return 2 * x

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    dispatcher = kernel()(double)
    with ThreadPoolExecutor(1) as pool:
        with FileLock(Path(dispatcher.stats.cache_path, "kernels.lock")):
            result = pool.submit(dispatcher, 4)
            assert not wait([result], timeout=1).done and not list(tmp_path.rglob("*.nbi"))
        assert result.result() == 8 and list(tmp_path.rglob("*.nbi"))


def test_the_audit_finds_a_slot_that_is_less_aligned_than_its_use():
    llvm = "%a = alloca [16 x float], align {}\n  store <16 x float> %v, ptr %a, align 64"
    assert emitted_code.overaligned_accesses(llvm.format(4)) == ["%a"]
    assert emitted_code.overaligned_accesses(llvm.format(64)) == []
    good, bad = "vmovaps\t320(%rsp), %zmm0", "vmovaps\t%zmm0, 312(%rsp)"
    assert emitted_code.aligned_moves(f"andq\t$-64, %rsp\n{good}\n{bad}") == (2, [bad])
    assert emitted_code.aligned_moves(good) == (1, [good])
    odd, even = "vmovaps\t%xmm0, 104(%rsp)", "vmovaps\t%xmm0, 96(%rsp)"
    call = f"subq\t$8, %rsp\n{odd}\n{even}\npushq\t$0\ncallq\t*%rax\n{even}\n{odd}"
    assert emitted_code.aligned_moves(call) == (4, [even, odd])
