"""Which GPU a job gets: under submitit's local launcher, for a stored NF4 model, and under Ray."""

import json
import os
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
import transformers
from filelock import FileLock

from ecusum_fast.cli.local_jobs import claim_gpu
from ecusum_fast.engine.models.source import Source
from ecusum_fast.engine.startup import Engine
from ecusum_fast.settings import ModelSettings
from tests.helpers import run_python, tiny_model


@pytest.mark.slow
@pytest.mark.parametrize(("given", "launcher"), [(None, "hydra/launcher"), ("2,3", "launcher")])
def test_local_submitit_jobs_see_the_command_s_gpus(tiny_run, tmp_path, given, launcher):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    (tmp_path / "sitecustomize.py").write_text("""
import os, torch
def is_available():
    if "SUBMITIT_EXECUTOR" in os.environ:
        print(os.environ.get("CUDA_VISIBLE_DEVICES"), file=open("asked", "a"))
    return False
torch.cuda.is_available = is_available
""")
    environment = {k: v for k, v in os.environ.items() if k != "CUDA_VISIBLE_DEVICES"}
    environment |= {"PYTHONPATH": str(tmp_path)} | (
        {"CUDA_VISIBLE_DEVICES": given} if given else {}
    )
    settings = [setting for setting in tiny_run if not setting.startswith("device")]
    sweep = "eval", "-m", *settings, "data.limit=1", f"{launcher}=submitit_local", "out=s"
    run_python("-m", "ecusum_fast", *sweep, cwd=tmp_path, env=environment)
    assert set((tmp_path / "asked").read_text().splitlines()) == {str(given)}


def test_local_jobs_take_turns_on_a_gpu_unless_their_pools_are_sized(monkeypatch, tmp_path):
    monkeypatch.setenv("SUBMITIT_EXECUTOR", "local")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    auto, first, second = (claim_gpu({"device": d}, tmp_path) for d in ("auto", "cuda:0", "cuda:1"))
    assert isinstance(auto, FileLock) and auto.lock_file == first.lock_file != second.lock_file
    for config in {"device": "cpu"}, {"device": "auto", "engine": {"kv_tokens": 999}}:
        assert isinstance(claim_gpu(config, tmp_path), nullcontext)


@pytest.mark.parametrize("device", [torch.device("cuda", 1), None])
def test_a_stored_nf4_checkpoint_is_read_onto_the_chosen_device(tmp_path, monkeypatch, device):
    config = tiny_model().config
    config.quantization_config = {
        "quant_method": "bitsandbytes",
        "load_in_4bit": True,
        "bnb_4bit_quant_type": "nf4",
    }
    config.save_pretrained(tmp_path)
    monkeypatch.setattr(
        transformers.AutoModelForCausalLM,
        "from_pretrained",
        lambda **given: (given, {"missing_keys": [], "unexpected_keys": []}),
    )
    given = Source(ModelSettings(path=str(tmp_path))).model(torch.float16, device)
    assert given["device_map"] == {"": device or "cpu"}


def test_ray_refuses_a_numbered_gpu(cli, tiny_run):
    settings = [setting for setting in tiny_run if not setting.startswith("device")]
    error = cli("eval", *settings, "device=cuda:1", "executor=ray", status=2).err
    assert "shows each worker one GPU" in error and "CUDA_VISIBLE_DEVICES" in error


def test_the_summary_records_the_tuning(cli, tiny_run, monkeypatch):
    prepare, chosen = Engine._prepare, {"decode_step": "scan_tiles=16"}
    monkeypatch.setattr(Engine, "_prepare", lambda e: (e.tuning.update(chosen), prepare(e)))
    cli("eval", *tiny_run, "data.limit=1", "engine.tune=false", "out=run")
    assert json.loads(Path("run/summary.json").read_text())["tuning"] == chosen
    assert "engine.tune" in cli("eval", *tiny_run, "engine.tune=often", status=2).err
