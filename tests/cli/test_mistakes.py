"""Each mistake: a non-zero exit, the cause named, no traceback, and earlier output untouched."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from pyarrow import parquet

from ecusum_fast import Decoder
from ecusum_fast.engine.models import hardware

STORED = Path(__file__).parents[1] / "stored" / "v1"

EARLY = {
    "eval sampling.min_p=1.5": "sampling.min_p=1.5: input should be less than or equal to 1",
    "eval sampling.max_new_tokens=0": "sampling.max_new_tokens=0",
    "eval detector.lambda=3": "lambda * mu0 must be below 1",
    "eval policy.budget=-1": "policy.budget=-1",
    "eval seed=abc": "seed='abc'",
    "eval detector.mu=0.3": "Did you mean 'detector.mu0'",
    "eval temperature=1": "Did you mean 'sampling.temperature'",
    "eval +sampling.typical_p=0.9": "unknown setting 'sampling.typical_p'",
    "eval sampling.top_p=0": "sampling.top_p=0: input should be greater than 0",
    "eval sampling.top_k=-1": "sampling.top_k=-1",
    "eval sampling.stop=['']": "an empty string",
    "eval sampling=r2": "unknown sampling 'r2'",
    "eval data.extraction=lenient": "'careful' or 'paper'",
    "regrade runs=[run] out=run": "lies in the run",
    "regrade runs=[run] out=newer": "holds other output",
    "eval polcy=block": "Did you mean 'policy'",
    "eval policy=blok": "Did you mean 'block'",
    "eval precision=int8": "'auto', 'fp16', 'bf16', 'fp32' or 'nf4'",
    "eval data=demo calibration=auto": "items besides the evaluated ones",
    "eval control=gaurd": "Did you mean 'guard'",
    "eval policy.rewind=far": "'fixed' or 'change_point'",
    "eval prompting.template=hello": "{question}",
    "eval data=demo model.path=./nowhere": "no folder './nowhere'",
    "eval data.path=nowhere.csv": "no file or folder 'nowhere.csv'",
    "eval data=demo data.offset=99": "past the 24 rows",
    "eval data=file data.path=torn.jsonl": "torn.jsonl, line 2",
    "eval data=file data.path=other.csv": "Columns found: 'x', 'y'",
    "eval data=demo out=other.csv/run": "other.csv",
    "eval data=demo calibration=newer.json": "format version 99",
    "eval data=demo out=run": "different settings",
    "generate": "prompt=TEXT",
    "generate prompt=a,b": "inner quotes",
    "generate prompt=wörld": "inner quotes",
    "rescore": "needs traces=",
    "rescore traces=nowhere": "no file or folder 'nowhere'",
    "rescore traces=torn.jsonl": "Keys found: question, answer",
    "rescore traces=newer": "format version 99",
    "rescore traces=run out=run": "holds the output of `eval`",
    "calibrate traces=run": "had interventions",
    "compare runs=[run]": "at least two runs",
    "report runs=[nowhere]": "no folder 'nowhere'",
    "study data=demo arms.ecusum.policy.name=x": "unknown policy 'x'",
    "evl": "Did you mean 'eval'",
}


@pytest.fixture
def refused(cli, tmp_path):
    shutil.copytree(STORED / "run", "run")
    shutil.copytree(STORED / "run", "newer")
    table = parquet.read_table(file := "newer/traces/traces.parquet")
    parquet.write_table(table.replace_schema_metadata({"format_version": "99"}), file)
    Path("newer.json").write_text(json.dumps({"format_version": 99}))
    Path("torn.jsonl").write_text('{"question": "a", "answer": 1}\n{"question": "b\n')
    Path("other.csv").write_text("x,y\n1,2\n")
    earlier = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    def run(*arguments):
        printed = cli(*arguments, status=2)
        assert "Traceback" not in printed.err and not printed.out
        assert {path: path.read_bytes() for path in earlier} == earlier
        return printed.err[printed.err.index("error: ") :]

    return run


@pytest.mark.parametrize("command", EARLY)
def test_mistakes_that_show_before_a_model_loads(refused, monkeypatch, command):
    monkeypatch.setattr("ecusum_fast.engine.models.loading._read_weights", None)
    assert EARLY[command] in refused(*command.split())


def test_no_network_for_a_model(refused, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    message = refused("eval", "data=demo", "model.path=nobody/nothing")
    assert "network" in message and "nobody/nothing" in message


def test_too_little_memory(refused, tiny_run, monkeypatch):
    assert "engine.kv_tokens" in refused("eval", *tiny_run, f"engine.kv_tokens={10**12}")
    assert "engine.kv_tokens=" in refused("eval", *tiny_run, "engine.kv_tokens=16")
    monkeypatch.setattr(hardware, "free_memory", lambda device: 1000)
    assert "too little memory: the weights" in refused("eval", *tiny_run, "precision=bf16")


def test_a_model_s_own_code_runs_only_when_asked(refused, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "transformers.dynamic_module_utils.HF_MODULES_CACHE", str(tmp_path / "cache")
    )
    Path("custom").mkdir()
    config = {"model_type": "homemade", "auto_map": {"AutoConfig": "code_of_mine.Config"}}
    Path("custom/config.json").write_text(json.dumps(config))
    Path("custom/code_of_mine.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    assert "model.trust_remote_code=true" in refused("eval", "data=demo", "model.path=custom")
    assert not Path("ran").exists()
    with pytest.raises(ValueError, match="Config"):
        Decoder("custom", trust_remote_code=True)
    assert Path("ran").exists()


@pytest.mark.parametrize("arguments", [["--help"], ["eval", "--help"]])
def test_a_reader_that_has_left_causes_no_traceback(arguments):
    reading, writing = os.pipe()
    os.close(reading)
    command = sys.executable, "-m", "ecusum_fast", *arguments
    ended = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, text=True)
    os.close(writing)
    assert (ended.returncode, ended.stderr) == (141, "")
