import json
from importlib import resources

import hydra
import pytest
import yaml
from omegaconf import OmegaConf
from pyarrow import parquet

from ecusum_fast import Decoder, read_traces
from ecusum_fast.control.commands import NO_TOKEN
from ecusum_fast.engine.controlled import row_settings
from ecusum_fast.evaluation.jobs.job import Job
from ecusum_fast.kernels.decode_step import layout
from ecusum_fast.kernels.decode_step.state import RowSettings
from ecusum_fast.kernels.score import layout as score_layout
from ecusum_fast.monitor import detectors
from ecusum_fast.monitor.scores import ROW
from ecusum_fast.policies import BUILT_IN, MgtbPolicy
from ecusum_fast.recipe import Recipe
from ecusum_fast.serving.settings import ServerSettings
from ecusum_fast.settings import MOST_LISTED
from tests.helpers import assert_same_traces

COLUMNS = """item_id sample prompt_ids text answer gold correct finish_reason generated_tokens
token_ids entropy logprob u r a cusum log_e forced interventions"""


def test_eval_writes_what_the_library_decodes(cli, tiny_run, tiny_folder, tmp_path):
    printed = cli("eval", *tiny_run, "data.limit=5", "data.offset=2", "sampling.n=2", "out=run")
    assert "Accuracy" in printed.out and "Saved" in printed.err
    table = parquet.read_table(tmp_path / "run" / "traces")
    assert set(COLUMNS.split()) <= set(table.column_names)
    rows, traces = table.to_pylist(), list(read_traces("run"))
    assert rows[0]["gold"] == "6" and any(row["interventions"] for row in rows)

    prompts = [f"Question: {trace.prompt}\nAnswer:" for trace in traces[::2]]
    settings = {"n": 2, "max_new_tokens": 60, "mu0": 0.02, "tau": 0.6, "item_ids": "23456"}
    decoder = Decoder(tiny_folder, precision="fp32", device="cpu")
    assert_same_traces(traces, decoder.generate(prompts, **settings), tolerance=0)

    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    cost = sum(row["generated_tokens"] for row in rows)
    assert (summary["n"], summary["generated_tokens"], summary["mean_tokens"]) == (
        10,
        cost,
        cost / 10,
    )
    assert summary["accuracy"] == sum(row["correct"] for row in rows) / 10
    assert summary["truncation_rate"] == sum(row["finish_reason"] == "length" for row in rows) / 10
    assert summary["alarm_rate"] == sum(bool(row["interventions"]) for row in rows) / 10
    assert summary["tokens_per_second"] == pytest.approx(cost / summary["decode_seconds"])
    assert (
        yaml.safe_load((tmp_path / "run" / "config.yaml").read_text())["detector"]["lambda"] == 0.5
    )


def test_a_sweep_gives_each_job_a_folder(cli, tiny_run, tmp_path):
    grid = "detector.mu0=0.02,0.9", "detector.lambda=0.25,0.5"
    cli("eval", *tiny_run, "data.limit=3", "-m", *grid, "out=sweep")
    configs = [
        yaml.safe_load((tmp_path / f"sweep/{job}/config.yaml").read_text()) for job in range(4)
    ]
    cells = [(config["detector"]["mu0"], config["detector"]["lambda"]) for config in configs]
    assert cells == [(0.02, 0.25), (0.02, 0.5), (0.9, 0.25), (0.9, 0.5)]
    assert [any(t.alarms for t in read_traces(f"sweep/{job}")) for job in (1, 3)] == [True, False]


def test_generate_takes_a_prompt_or_a_file(cli, tiny_folder, tmp_path):
    common = "generate", f"model.path={tiny_folder}", "sampling.max_new_tokens=5"
    printed = cli(*common, "prompt='Hello, wörld'", "out=one")
    (trace,) = read_traces("one")
    assert (trace.prompt, trace.correct, printed.out) == ("Hello, wörld", None, trace.text + "\n")
    (tmp_path / "prompts.txt").write_text("first\n\n" + "x" * 600 + "\nthird\n")
    assert (
        "item 1 failed: the prompt is too long"
        in cli(*common, "prompts=prompts.txt", "out=many", status=2).err
    )
    assert [t.error is None for t in read_traces("many")] == [True, False, True]


def composed(*overrides):
    with hydra.initialize_config_module("ecusum_fast.settings.conf", version_base="1.3"):
        values = OmegaConf.to_container(hydra.compose("eval", list(overrides)))
    return Job.parse({key: value for key, value in values.items() if key in Job.model_fields})


def test_the_configs_hold_the_library_s_defaults():
    assert composed("policy=vanilla") == Job()
    names = {
        file.name.removesuffix(".yaml")
        for file in (resources.files("ecusum_fast.settings.conf") / "policy").iterdir()
    } - {"auto"}
    assert {name: composed(f"policy={name}", "precision=nf4").policy for name in names} == BUILT_IN
    for name, detector in detectors.BUILT_IN.items():
        assert composed("policy=vanilla", f"detector={name}").detector == detector


def test_the_server_s_config_and_the_kernels_repeat_those_defaults_truly():
    served = yaml.safe_load(
        (resources.files("ecusum_fast.settings.conf") / "serve.yaml").read_text()
    )
    assert ServerSettings.take(served) == ServerSettings()
    assert row_settings(Recipe()) == RowSettings()
    assert (layout.SCORES + layout.PLAIN_SCORES, layout.FAILED) == (ROW, NO_TOKEN)
    for key, most in ("bans", layout.MOST_BANS), ("longest_ban", layout.BAN_WIDTH):
        with pytest.raises(ValueError, match=key):
            MgtbPolicy(**{key: most + 1})
    assert score_layout.MOST_LISTED == MOST_LISTED
