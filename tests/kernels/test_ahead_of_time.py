import json
import re
from functools import cache
from pathlib import Path

import pytest

from tests.helpers import run_python

pytest.importorskip("triton")

# The most shared memory that one block may have, in KB.
TARGETS = {"sm_75": 64, "sm_80": 163, "sm_86": 99, "sm_90": 227, "sm_120": 99, "gfx942": 64}
HERE = Path(__file__).parent


@cache
def compiled(target):
    cases = ["qwen2:fp16", "qwen2:bf16"]
    if target in ("sm_75", "sm_86"):
        cases += ["qwen2:fp32"]
    if target == "sm_86":
        cases += ["qwen3:fp16", "gpt2:fp16"]
    return json.loads(run_python(HERE / "ahead_of_time.py", target, *cases))


@pytest.mark.parametrize("target", TARGETS)
def test_every_kernel_compiles_and_fits_shared_memory(target):
    sources = "".join(path.read_text() for path in HERE.parents[1].glob("kernels/*/triton*.py"))
    assert {c["kernel"] for c in compiled(target)} == set(
        re.findall(r"def (\w+_kernel)\(", sources)
    )
    assert max(c["shared"] for c in compiled(target)) <= TARGETS[target] * 1024


def test_decode_kernels_spill_nothing_on_sm_86():
    decoding = [c for c in compiled("sm_86") if c["decoding"]]
    assert decoding and [c for c in decoding if c["stack"] or c["local"]] == []


def test_bulk_loads_are_vectorised_on_sm_86():
    target_model = [c for c in compiled("sm_86") if c["case"].startswith("qwen2")]
    assert target_model and [c for c in target_model if not c["wide_loads"]] == []
    # The decode step reads the one tile that holds the drawn token with a logit for each thread.
    for c in target_model:
        assert c["narrow_half_loads"] <= (c["kernel"] == "decode_step_kernel"), c
