import csv
import gc
import json
import os
import weakref
from functools import partial
from pathlib import Path

import psutil
import pytest
import yaml

from ecusum_fast import Decoder, read_traces
from ecusum_fast.evaluation.analysis.runs import find_runs
from ecusum_fast.evaluation.jobs import executors
from ecusum_fast.policies import BUILT_IN
from tests.helpers import assert_same_traces, run_python


@pytest.fixture
def loads(monkeypatch):
    """For each model load: its precision, and how many earlier models were still alive."""
    seen, alive, load = [], [], Decoder.from_settings

    def watched(settings):
        seen.append((settings.precision, sum(reference() is not None for reference in alive)))
        decoder = load(settings)
        alive.append(weakref.ref(decoder.engine.model.network))
        return decoder

    monkeypatch.setattr(Decoder, "from_settings", watched)
    return seen


def cells(sweep):
    with (Path(sweep) / "cells.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


AXES = {
    "detector": ["detector.mu0=0.02,0.06,0.9", "detector.lambda=0.25,0.75"],
    "penalty": [
        "policy=marker_penalty",
        "policy.words=[a,b,c,d,e]",
        "policy.from_start=false,true",
    ],
    "policies": [f"policy={','.join(BUILT_IN)}", "policy.backtrack=20", "rescue.kv_dtype=int8"],
    "scores": [
        "policy.fallback=true",
        "score=entropy_only,repetition_only",
        "detector=ecusum,e_process",
    ],
    "recipes": [
        "detector.mu0=0.02,0.06",
        "sampling=qwen3",
        "sampling.presence_penalty=0,0.5",
        "sampling.stop=[],[e]",
    ],
    "sampling": [
        "detector.mu0=0.02,0.06",
        "seed=0,1",
        "sampling.temperature=0.3,0.9",
        "sampling.n=2",
    ],
}


@pytest.mark.parametrize(
    "axes",
    [
        pytest.param(
            axes, id=name, marks=() if name in ("detector", "penalty") else pytest.mark.slow
        )
        for name, axes in AXES.items()
    ],
)
def test_reuse_changes_no_token_score_or_cost(cli, tiny_run, axes):
    common = "eval", "-m", *tiny_run, "data.limit=8", "sampling.max_new_tokens=90", *axes
    cli(*common, "out=shared")
    cli(*common, "out=alone", "reuse=false")
    for shared, alone in zip(find_runs("shared"), find_runs("alone"), strict=True):
        assert_same_traces(read_traces(shared.path), read_traces(alone.path), tolerance=0)
        assert shared.summary["timing_reuses_work"] != bool(
            shared.config["policy"].get("from_start")
        )
        assert not alone.summary["timing_reuses_work"]
    assert len(list(Path("shared/.vanilla").iterdir())) == (4 if len(axes) == 4 else 1)


def test_each_model_loads_once_and_is_freed_before_the_next(cli, tiny_run, loads):
    fixed = [override for override in tiny_run if not override.startswith("precision")]
    axes = "detector.lambda=0.25,0.5", "engine.max_batch=2,3", "precision=fp32,bf16"
    cli("eval", "-m", *fixed, "data.limit=2", *axes, "out=s")
    assert loads == [("fp32", 0), ("bf16", 0)]
    assert [run.summary["max_batch"] for run in find_runs("s")] == [2, 3] * 4


def test_a_sweep_with_nothing_to_share_decodes_no_vanilla_run(cli, tiny_run):
    cli("eval", "-m", *tiny_run, "data.limit=2", "seed=0,1", "out=s")
    assert not Path("s/.vanilla").exists()
    assert [row["seed"] for row in cells("s")] == ["0", "1"]


@pytest.mark.slow
def test_memory_stays_flat_over_twenty_cells(cli, tiny_run, monkeypatch):
    sizes, configure = [], executors.LocalExecutor.configure

    def measured(*arguments):
        gc.collect()
        sizes.append(psutil.Process().memory_info().rss)
        configure(*arguments)

    monkeypatch.setattr(executors.LocalExecutor, "configure", measured)
    cli("eval", "-m", *tiny_run, "detector.mu0=range(0.01,0.21,0.01)", "out=s")
    assert len(cells("s")) == 20
    assert sizes[-1] - sizes[4] < 30e6


def test_the_table_of_cells_keeps_text_as_text(cli, tiny_run):
    systems = "prompting.system='=HYPERLINK(\"x\")','é, \"b\"'"
    cli("eval", "-m", *tiny_run, "data.limit=2", systems, "seed=-1", "out=s")
    rows = cells("s")
    assert [row["prompting.system"] for row in rows] == ['\'=HYPERLINK("x")', 'é, "b"']
    assert rows[1]["seed"] == "-1"
    assert (
        float(rows[1]["mean_tokens"])
        == json.loads(Path("s/1/summary.json").read_text())["mean_tokens"]
    )


@pytest.mark.parametrize(
    ("axis", "message"),
    [
        ("detector.lambda=0.5,3", "in the cell detector.lambda=3: detector: lambda * mu0"),
        ("policy=block,blok", "Did you mean 'block'"),
        ("data.offset=0,99", "past the 24 rows"),
        ("calibration=null,nowhere.json", "no file 'nowhere.json'"),
        ("model.path=.,./nowhere", "no folder './nowhere'"),
    ],
)
def test_a_bad_last_cell_stops_the_sweep_before_it_decodes(cli, tiny_run, loads, axis, message):
    fixed = [override for override in tiny_run if "mu0" not in override]
    assert message in cli("eval", "-m", *fixed, axis, "out=s", status=2).err
    assert not loads


@pytest.fixture
def search(cli, tiny_run):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    sweeper = "hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "hydra.sweeper.n_jobs=1"
    return partial(cli, "eval", "-m", *tiny_run, "data.limit=2", *sweeper, "out=s")


@pytest.mark.parametrize(
    ("overrides", "best"),
    [
        (["objective=mean_tokens"], min),
        (["objective=tokens_per_second"], max),
        (["objective=tokens_per_second", "hydra.sweeper.direction=minimize"], min),
    ],
)
def test_a_search_goes_the_objective_s_way(search, overrides, best):
    printed = search(*overrides, "detector.lambda=interval(0.1,0.9)").out
    objective = overrides[0].partition("=")[2]
    figures = [float(row[objective]) for row in cells("s")]
    result = yaml.safe_load(Path("s/optimization_results.yaml").read_text())
    assert result["best_value"] == best(figures) and min(figures) > 0
    assert f"at detector.lambda={result['best_params']['detector.lambda']}" in printed
    assert Path("s/.vanilla").exists() == (objective == "mean_tokens")


def test_a_stored_search_goes_on(search):
    stored = "hydra.sweeper.storage=sqlite:///s/trials.db", "hydra.sweeper.study_name=one"
    for _ in range(2):
        assert "will maximize accuracy" in search(*stored, "detector.lambda=interval(0.1,0.9)").err
    assert len(cells("s")) == 6
    assert "lambda=-" in search("detector.lambda=interval(-0.5,0.1)", status=2).err


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_launchers_give_the_local_sweep(cli, tiny_run, tmp_path, launcher):
    pytest.importorskip(f"hydra_plugins.hydra_{launcher.split('_')[0]}_launcher")
    sweep = "eval", "-m", *tiny_run, "data.limit=4", "detector.lambda=0.25,0.5"
    cli(*sweep, "out=local")
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    run_python(
        "-m", "ecusum_fast", *sweep, f"launcher={launcher}", "out=s", cwd=tmp_path, env=environment
    )
    assert len(cells("s")) == 2
    for job in "01":
        assert_same_traces(read_traces(f"s/{job}"), read_traces(f"local/{job}"))


def test_the_slurm_preset_composes(cli):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    assert "SlurmLauncher" in cli("eval", "launcher=slurm", "--cfg", "hydra").out
