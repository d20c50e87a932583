import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

from ecusum_fast import read_traces
from ecusum_fast.cli.doctor.random_model import byte_tokenizer
from ecusum_fast.cli.main import main
from ecusum_fast.evaluation.analysis.comparison import compare_groups
from ecusum_fast.evaluation.divergence.breakdown import break_down
from ecusum_fast.evaluation.divergence.reading import Comparer
from ecusum_fast.evaluation.divergence.store import Positions, alarm_at
from ecusum_fast.evaluation.jobs.executors import release_executor
from ecusum_fast.evaluation.reports.gathering import gather
from tests.engine.test_scoring import plain_logprobs
from tests.helpers import JUMPY, run_python, tiny_model


def nudged(**changes):
    model = tiny_model("llama", **changes)
    for weight in model.parameters():
        weight.data += 0.01 * torch.randn_like(weight)
    return model


def saved(model, tokenizer, folder):
    model.save_pretrained(folder), tokenizer.save_pretrained(folder)
    return f"model.path={folder}"


def result(folder):
    return json.loads(Path(folder, "divergence.json").read_text())


@pytest.fixture(scope="module")
def run(tiny_run, tmp_path_factory):
    out = tmp_path_factory.mktemp("divergence") / "run"
    assert (
        main(["eval", *tiny_run, "policy=vanilla", "data.limit=5", "sampling.n=2", f"out={out}"])
        == 0
    )
    release_executor()
    return out


def test_it_equals_transformers_and_the_report_draws_it(cli, run, tokenizer):
    other = saved(given := nudged(), tokenizer, "other")
    printed = cli(
        "divergence", f"traces={run}", other, "words=[a,zz]", "engine.prefill_tokens=50", "out=d"
    )
    found, kl, same, masses = result("d"), [], [], np.zeros((2, 257))
    for trace in read_traces(run):
        ids = trace.prompt_ids, trace.token_ids
        p, q = (np.exp(plain_logprobs(model, *ids)) for model in (tiny_model("llama"), given))
        kl += [*stats.entropy(p, q, axis=1)]
        same += [*(p.argmax(1) == q.argmax(1))]
        masses += p.sum(0), q.sum(0)
    assert found["tokens"] == len(kl) and (found["n"], found["items"]) == (10, 5)
    assert (found["kl"], found["same_top"]) == pytest.approx((np.mean(kl), np.mean(same)), abs=1e-6)
    assert 1e-3 < found["intervals"]["kl"]["low"] < found["kl"] < found["intervals"]["kl"]["high"]
    rows = sorted(Positions(Path("d")).rows(), key=lambda row: row["index"])
    np.testing.assert_allclose(np.concatenate([row["kl"] for row in rows]), kl, atol=1e-5)
    for name in "by_position", "by_outcome", "by_alarm":
        assert sum(group["tokens"] for group in found[name]) == len(kl)
    _, word = found["hesitation"]
    before, after = masses[:, tokenizer.encode("aA")].sum(1)
    assert word["gain"]["value"] == pytest.approx(after / before - 1, abs=1e-5)
    assert word["original_rate"] == pytest.approx(1000 * before / len(kl), rel=1e-5)
    assert found["by_token"]["gained"][0]["id"] == (masses[1] - masses[0]).argmax()
    assert "after the alarm" in printed.out and "Given: other, fp32" in printed.out

    cli("report", f"runs=[d,{run}]", "out=r")
    page = Path("r/report.html").read_text()
    assert (
        'class="divergence"' in page and f"{found['kl']:.3g}<small>" in page and "Results" in page
    )


def test_a_model_against_itself_gives_0_and_a_cache_needs_no_second_copy(cli, run, monkeypatch):
    monkeypatch.setattr("ecusum_fast.evaluation.divergence.pair._check_room", None)
    cli("divergence", "-m", f"traces={run}", "engine.kv_dtype=auto,int8,int4", "out=d")
    same, int8, int4 = (result(f"d/{job}") for job in range(3))
    assert (same["kl"], same["same_top"], same["kl_quantiles"]["max"]) == (0, 1, 0)
    assert 0 < int8["kl"] < int4["kl"] / 50 and int4["given"]["kv_dtype"] == "int4"
    cli("report", "runs=d", "out=d")
    assert Path("d/report.html").read_text().count('class="divergence"') == 3


def test_a_gguf_file_s_names_for_padding_are_no_other_tokenizer(cli, run):
    model, tokenizer = tiny_model("llama"), byte_tokenizer(eos_token="<eos>")
    model.resize_token_embeddings(259)
    tokenizer.add_tokens(["[PAD257]", "[PAD258]"])
    cli("divergence", f"traces={run}", saved(model, tokenizer, "padded"), "limit=2", "out=d")
    assert result("d")["kl"] == 0


def test_a_run_keeps_its_cache_and_is_read_under_it(cli, tiny_run):
    command = "eval", *tiny_run, "data.limit=2", "out=r"
    cli(*command, "engine.kv_dtype=int4")
    assert "engine.kv_dtype: 'int4' there, 'auto' now" in cli(*command, status=2).err
    cli("divergence", "traces=r", "out=same")
    cli("divergence", "traces=r", "engine.kv_dtype=auto", "limit=1", "out=d")
    assert result("same")["kl"] == 0 < result("d")["kl"]
    assert result("d")["intervals"]["kl"] == {"low": None, "high": None}
    cli("report", "runs=d", "out=d")


def test_each_cache_s_controller_is_set_against_that_cache_s_vanilla(cli, tiny_run):
    axes = "engine.kv_dtype=auto,int4", "policy=vanilla,stop"
    cli("eval", "-m", *tiny_run, "data.limit=2", *axes, "out=s")
    rows = compare_groups(gather(["s"]).arms)
    assert [row["baseline"] for row in rows] == [
        f"vanilla engine.kv_dtype={kind}" for kind in ("auto", "auto", "int4", "int4")
    ]


def test_it_resumes_with_its_own_settings_alone(cli, run, monkeypatch):
    command, compare, calls = (
        ("divergence", f"traces={run}", "precision=bf16"),
        Comparer.compare,
        [],
    )
    cli(*command, "out=whole")

    def interrupted(*arguments):
        calls.append(arguments[1].index)
        if len(calls) == 4:
            os.kill(os.getpid(), signal.SIGTERM)
        return compare(*arguments)

    monkeypatch.setattr(Comparer, "compare", interrupted)
    cli(*command, "out=d", status=128 + signal.SIGTERM)
    assert "is unfinished" in cli("report", "runs=d", status=2).err
    assert "precision: 'bf16' there" in cli(*command[:2], "out=d", status=2).err
    assert "traces_digest" in cli(*command, "limit=9", "out=d", status=2).err
    assert "holds 3 of 10" in cli(*command, "out=d").err
    assert calls == [0, 1, 2, 3, *range(3, 10)] and result("d") == result("whole")
    assert "holds the output of `eval`" in cli(*command, f"out={run}", status=2).err


@pytest.mark.slow
def test_kills_lose_nothing_and_repeat_nothing(cli, tiny_run):
    cli("eval", *tiny_run, "sampling.n=12", "out=r")
    command = "divergence", "traces=r", "engine.kv_dtype=fp8"
    cli(*command, "out=whole")
    run_python(Path(__file__).with_name("killing.py"), "killed", *command)
    assert 3 <= len(list(Positions(Path("killed")).rows())) < 288
    cli(*command, "out=killed")
    assert result("killed") == result("whole")


def test_mistakes(cli, run, tokenizer, tiny_folder, monkeypatch):
    def refusal(*keys, traces=run):
        return cli("divergence", f"traces={traces}", *keys, "out=d", status=2).err

    renamed = saved(nudged(), byte_tokenizer(eos_token="<end>"), "renamed")
    assert "different tokenizers, so they cannot read the same tokens: id 256" in refusal(renamed)
    short = saved(nudged(max_position_embeddings=64), tokenizer, "short")
    assert "pass the model's context of 64" in refusal(short)
    (broken := nudged()).lm_head.weight.data[0] = torch.nan
    assert "at token 0, a model's logits held NaN" in refusal(saved(broken, tokenizer, "broken"))
    assert "set original.path" in refusal("original.path=./gone")
    assert "engine.kv_dtype='int2'" in refusal("engine.kv_dtype=int2")
    shutil.copytree(run / "traces", "bare/traces")
    assert "has no config.yaml" in refusal(traces="bare")

    monkeypatch.setattr("ecusum_fast.engine.models.hardware.free_memory", lambda _: 500_000)
    monkeypatch.setattr("ecusum_fast.decoder.load_model", None)
    assert "original.device=cpu" in refusal("precision=bf16")


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_released_runs_can_be_read(cli, tiny_folder, version):
    stored = Path(__file__).parents[1] / "stored" / version / "run"
    cli("divergence", f"traces={stored}", f"original.path={tiny_folder}", "precision=fp16", "out=d")
    assert result("d")["tokens"] == sum(len(trace.token_ids) for trace in read_traces(stored))


def test_tokens_after_a_backtrack_come_after_its_alarm(decoder):
    options = {"max_new_tokens": 80, "ignore_eos": True, **JUMPY}
    (plain,), (cut,) = (decoder.generate("a", name, **options) for name in ("vanilla", "no_marker"))
    assert alarm_at(plain) == plain.alarms[0] + 1
    assert alarm_at(cut) == min(step.position for step in cut.interventions) < alarm_at(plain)


def test_the_breakdown_of_a_case_worked_out_by_hand():
    def row(item, outcome, kl, alarm, masses):
        columns = {"kl": kl, "same_top": np.equal(kl, 0), "token_ids": [7] * len(kl)}
        columns |= {"mass_ids": [7], "original_mass": masses[:1], "given_mass": masses[1:]}
        facts = {"item_id": item, "outcome": outcome, "alarm_at": alarm}
        return {name: np.array(values) for name, values in columns.items()} | facts

    rows = [
        row("a", "healthy", [0.0] * 10, None, [1.0, 1.0]),
        row("a", "truncated", [1.0] * 30 + [3.0] * 10, 30, [2.0, 4.0]),
        row("b", "healthy", [0.0] * 5 + [2.0] * 5, 5, [1.0, 1.0]),
    ]
    found = break_down(rows, {"wait": [7], "unspelled": []}, str)

    def means(name):
        return {group["name"]: group["kl"]["value"] for group in found[name]}

    assert (found["kl"], found["same_top"], found["tokens"]) == (70 / 60, 15 / 60, 60)
    assert found["intervals"]["kl"] == {"low": 1.0, "high": 1.2}  # Only b, and only a.
    assert means("by_outcome") == {"healthy": 0.5, "truncated": 1.5}
    assert means("by_position") == {"0 to 31": 46 / 52, "32 to 39": 3}
    assert means("by_alarm") == {
        "no alarm": 0,
        "before the alarm": 30 / 35,
        "after the alarm": 40 / 15,
    }
    assert found["kl_change_at_alarm"]["value"] == pytest.approx(40 / 15 - 30 / 35)
    assert [(w["name"], w["gain"]["value"]) for w in found["hesitation"]] == [
        ("all", 0.5),
        ("wait", 0.5),
    ]
