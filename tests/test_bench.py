"""The kernel benchmarks run, and on a GPU they report the device's time."""

import importlib
from pathlib import Path

import pytest
import torch
from omegaconf import OmegaConf

from bench import output
from bench.kernel_timer import KernelTimer
from ecusum_fast.cli.doctor.random_model import SIZES

SUITES = Path(__file__).parents[1] / "bench/conf/suite"
TINY = {
    "attention": {"batch": 2, "context": [40]},
    "decode_step": {
        "batch": [2],
        "vocab": [999],
        "dtype": ["bf16"],
        "logits": ["peaked"],
        "sampler": ["top_p"],
    },
    "packed_linear": {"shape": [64, 256], "formats": ["nf4"], "rows": [2], "bytes": 1},
    "cache": {"kinds": ["int8"], "context": 32, "steps": [[2, 1]], "layers": 1},
    "recurrence": {"cases": [[2, 1]], "heads": 2, "dim": 32},
    "experts": {"tokens": [2], "experts": 4, "top_k": 2, "hidden": 64, "inner": 32},
}


CASES = [(name, "cpu") for name in TINY]
CASES += [pytest.param(name, "cuda:0", marks=pytest.mark.gpu) for name in TINY if name != "experts"]


@pytest.mark.parametrize(("name", "device"), CASES)
def test_a_kernel_suite_measures_each_contender(name, device, monkeypatch):
    monkeypatch.setattr("bench.kernel_timer.TARGET", SIZES["small"].shape)  # for smaller limits
    suite = OmegaConf.merge(OmegaConf.load(SUITES / f"{name}.yaml"), TINY[name], {"repeats": 2})
    config = OmegaConf.create({"device": device, "suite": suite})
    found = list(importlib.import_module(f"bench.suites.{name}").run(config))
    assert len(found) > 1 and all(len(each.seconds) == 2 for each in found)
    assert output.table(output.summarise(found)).count("\n") == len(found) + 1
    assert ("share of the limit" in found[0].extra) == (device != "cpu")
    assert "timed" not in found[0].extra  # Ours is always replayed from a graph.


@pytest.mark.gpu
def test_a_contender_that_waits_for_the_device_is_timed_eagerly_and_says_so():
    x = torch.ones(999, device="cuda")
    contenders = {"waits": lambda: x.sum().item(), "captured": x.sum}
    waits, captured = KernelTimer("cuda:0").measure("a sum", contenders, 2)
    assert "eagerly" in waits.extra["timed"] and captured.extra == {}
