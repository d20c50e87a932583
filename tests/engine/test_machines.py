"""Drivers, compilers, quotas and memory, each through a stand-in."""

import logging
import os
import sys
import sysconfig

import pytest
import torch

from ecusum_fast import Decoder, UsageError
from ecusum_fast.engine.models import checkpoint, gpu_setup, hardware
from tests.helpers import assert_same_traces, random_prompts, run_python, tiny_model

CUDA = torch.device("cuda", 0)


def program(folder, name, script=""):
    (folder / name).write_text(f"#!/bin/sh\n{script}\n")
    (folder / name).chmod(0o755)


@pytest.fixture
def bare(tmp_path, monkeypatch):
    """A machine with no programs but those that a test puts in this folder."""
    monkeypatch.setenv("PATH", str(tmp_path))
    for name in ("CC", "CUDA_VISIBLE_DEVICES"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(hardware, "why_no_gpu", gpu_setup.why_no_gpu)
    monkeypatch.setattr(gpu_setup, "_DRIVER_FILE", tmp_path / "version")
    return tmp_path


@pytest.mark.parametrize(
    ("driver", "cuda", "words"),
    [
        ("550.54.15", "13.0", ["550.54.15 is too old", "needs 580", "torch==2.10.0"]),
        ("470.82", "12.8", ["470.82 is too old", "needs 525 or later. Update the driver."]),
        ("580.65.06", "13.0", ["finds no GPU", "nvidia-smi"]),
        ("580.65.06", None, ["not built for CUDA"]),
    ],
)
def test_a_gpu_that_torch_cannot_use_is_explained(bare, monkeypatch, caplog, driver, cuda, words):
    program(bare, "nvidia-smi", f"echo {driver}")
    monkeypatch.setattr(torch.version, "cuda", cuda)
    assert hardware.choose_device("auto", "auto").type == "cpu"
    assert all(word in caplog.text for word in words)
    if not torch.backends.cuda.is_built():
        with pytest.raises(UsageError, match=words[0]):
            hardware.choose_device("cuda", "auto")


def test_nothing_is_said_without_a_driver_or_if_the_cpu_was_chosen(bare, monkeypatch, caplog):
    hardware.choose_device("auto", "auto")
    (bare / "version").write_text("NVRM version: NVIDIA UNIX x86_64 Kernel Module  535.104.05  Sat")
    assert gpu_setup.nvidia_driver() == "535.104.05"
    hardware.choose_device("cpu", "auto")
    hardware.choose_device("auto", "cpu")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    hardware.choose_device("auto", "auto")
    assert not caplog.text


def test_a_missing_compiler_or_header_is_refused_with_what_to_install(bare, monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setattr(sysconfig, "get_paths", lambda *_: {"include": str(bare)})
    monkeypatch.setattr(gpu_setup, "_launches", lambda device: False)
    with pytest.raises(UsageError, match=r"a C compiler and Python.h.*install gcc .*python3.*-dev"):
        hardware.choose_backend("auto", CUDA)
    assert hardware.choose_backend("reference", CUDA) == "reference"
    program(bare, "clang")
    with pytest.raises(UsageError, match="without Python.h"):
        hardware.choose_backend("triton", CUDA)
    (bare / "Python.h").touch()
    assert hardware.choose_backend("auto", CUDA) == "triton"
    monkeypatch.setenv("CC", "icc")
    with pytest.raises(UsageError, match="CC=icc"):
        hardware.choose_backend("auto", CUDA)
    monkeypatch.setattr(gpu_setup, "_launches", lambda device: True)  # from a filled cache
    assert hardware.choose_backend("auto", CUDA) == "triton"


@pytest.mark.parametrize(
    ("threads", "variable", "lowered"), [(64, "", [3]), (64, "64", []), (8, "", []), (3, "", [])]
)
def test_a_quota_lowers_only_the_default_threads(monkeypatch, threads, variable, lowered):
    calls = []
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    monkeypatch.setattr(hardware.joblib, "cpu_count", lambda: 3)
    monkeypatch.setattr(hardware.psutil, "cpu_count", lambda logical: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(128), raising=False)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    monkeypatch.setattr(torch, "set_num_threads", calls.append)
    hardware.respect_cpu_quota.__wrapped__()
    assert calls == lowered


@pytest.mark.parametrize(
    ("settings", "expanded"),
    [
        ({}, False),
        ({"expand": False}, False),
        ({"expand": True}, True),
    ],
)
def test_nf4_stays_packed_unless_it_is_to_be_expanded(tokenizer, settings, expanded):
    decoder = Decoder(tiny_model(), tokenizer, precision="nf4", **settings)
    stored = {"format": "nf4", "bits": 4, "group_size": 64, "expanded": expanded}
    assert decoder.describe()["quantization"] == stored


def test_a_load_names_its_device_back_end_and_precision(tokenizer, caplog):
    with caplog.at_level(logging.INFO, "ecusum_fast"):
        described = Decoder(tiny_model(), tokenizer, precision="nf4").describe()
    assert "on cpu (" in caplog.text and "with the cpu back end, in nf4" in caplog.text
    assert described["device"] == "cpu" and not described["quantization"]["expanded"]


@pytest.mark.parametrize("shard", ["5GB", "100KB"])
@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_weights_are_read_as_stored_whatever_the_config_says(tokenizer, tmp_path, shard, backend):
    model = tiny_model()
    model.save_pretrained(tmp_path, max_shard_size=shard)
    config = tmp_path / "config.json"
    config.write_text(config.read_text().replace("float32", "bfloat16"))
    assert checkpoint.stored_dtype(str(tmp_path), None) == torch.float32
    runs = [
        Decoder(source, tokenizer, precision="fp32", backend=backend).generate(
            random_prompts(9), max_new_tokens=5
        )
        for source in (tmp_path, model)
    ]
    assert_same_traces(*runs, tolerance=0 if backend == "cpu" else 1e-5)


def test_a_checkpoint_of_mixed_types_or_another_format_has_no_stored_type(tmp_path):
    assert checkpoint.stored_dtype(str(tmp_path), None) is None
    model = tiny_model().bfloat16()
    model.model.norm.float()
    model.save_pretrained(tmp_path)
    assert checkpoint.stored_dtype(str(tmp_path), None) is None


def test_releasing_pages_loses_no_value(tmp_path):
    for name in "ab":
        (tmp_path / name).write_bytes(b"\1" * 2**16)
    clean, changed = (
        torch.from_file(str(tmp_path / name), size=2**16, dtype=torch.uint8) for name in "ab"
    )
    changed += 1
    tensors = clean, changed, torch.full([2**20], 3, dtype=torch.uint8)
    checkpoint.page_releaser()(tensors)
    assert [tensor.unique().tolist() for tensor in tensors] == [[1], [2], [3]]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("precision", ["bf16", "fp16"])
def test_the_target_shape_loads_within_its_weights_and_1_5_gb(made_model, precision):
    script = f"""
from ecusum_fast import Decoder
Decoder({made_model("r1-shape")!r}, precision={precision!r}, device="cpu")
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
    assert int(run_python("-c", script)) * 1024 < 2 * 1_777_088_000 + 1.5e9


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_scoring_32_768_tokens_takes_under_1_gb(made_model):
    """All their logits would take 20 GB."""
    script = f"""
from ecusum_fast import Decoder
def held(name):
    return int(open("/proc/self/status").read().split(name + ":")[1].split()[0]) * 1024
decoder = Decoder({made_model("r1-tiny")!r}, precision="fp32", device="cpu")
decoder.score([[1]], [[2]])
open("/proc/self/clear_refs", "w").write("5")
before = held("VmRSS")
(trace,) = decoder.score([[1]], [range(32_768)])
print(len(trace.entropy), held("VmHWM") - before)
"""
    tokens, grown = map(int, run_python("-c", script).split())
    assert tokens == 32_768 and grown < 1e9
