"""The kernel benchmarks run, and on a GPU they report the device's time."""

import importlib
from pathlib import Path

import gguf
import pytest
import torch
from omegaconf import OmegaConf

from bench import llama, output
from bench.kernel_timer import KernelTimer
from bench.suites import long_context
from ecusum_fast.cli.doctor.random_model import SIZES, random_model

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
    monkeypatch.setattr("bench.cpu_limits.READ_SHAPE", (64, 64))
    suite = OmegaConf.merge(OmegaConf.load(SUITES / f"{name}.yaml"), TINY[name], {"repeats": 2})
    config = OmegaConf.create({"device": device, "suite": suite})
    found = list(importlib.import_module(f"bench.suites.{name}").run(config))
    assert len(found) > 1 and all(len(each.seconds) == 2 for each in found)
    assert output.table(output.summarise(found)).count("\n") == len(found) + 1
    assert ("share of the limit" in found[0].extra) == (device != "cpu" or name == "cache")
    assert "timed" not in found[0].extra  # Ours is always replayed from a graph.


@pytest.mark.slow
def test_long_contexts_are_timed_apart_from_their_prefill():
    tiny = {"size": "small", "context": [300], "sequences": [3], "steps": 4, "repeats": 2}
    suite = OmegaConf.merge(OmegaConf.load(SUITES / "long_context.yaml"), tiny)
    suite.contenders = ["engine"]
    decoding, prefill = long_context.run(OmegaConf.create({"device": "cpu", "suite": suite}))
    assert (decoding.tokens, len(decoding.seconds)) == (3 * 4, 2)
    assert (prefill.tokens, prefill.case) == (3 * 300, "3 x 300, prefill")


def test_llama_cpp_is_given_the_very_weights(tmp_path):
    model = random_model(SIZES["small"], torch.device("cpu"), [65]).bfloat16()
    llama.write_gguf(model, tmp_path / "model.gguf")
    tensors = {tensor.name: tensor for tensor in gguf.GGUFReader(tmp_path / "model.gguf").tensors}
    assert len(tensors) == len(model.state_dict())
    down = tensors["blk.1.ffn_down.weight"]
    expected = model.model.layers[1].mlp.down_proj.weight.float().numpy()
    assert (gguf.dequantize(down.data, down.tensor_type) == expected).all()


@pytest.mark.gpu
def test_a_contender_that_waits_for_the_device_is_timed_eagerly_and_says_so():
    x = torch.ones(999, device="cuda")
    contenders = {"waits": lambda: x.sum().item(), "captured": x.sum}
    waits, captured = KernelTimer("cuda:0").measure("a sum", contenders, 2)
    assert "eagerly" in waits.extra["timed"] and captured.extra == {}
