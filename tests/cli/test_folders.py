"""No result is lost, hidden or decoded twice for where it is stored."""

import errno
import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import yaml
from pyarrow import parquet

from ecusum_fast import read_traces
from ecusum_fast.tasks.problems import tables
from ecusum_fast.traces import store
from tests.puppets import TURN, Stage, perform, words


def read(path):
    return json.loads(Path(path).read_text())


@pytest.fixture
def small(tiny_run):
    return "eval", *tiny_run, "data.limit=4"


def test_two_commands_in_one_second_get_a_folder_each(cli, monkeypatch):
    monkeypatch.setattr("hydra.core.utils.datetime", type("Stopped", (), {"now": lambda: Moment}))
    Moment = type("Moment", (), {"strftime": staticmethod(lambda _: "then")})
    Path("t.jsonl").write_text('{"token_ids": [1], "correct": true, "truncated": false}')
    for _ in range(2):
        cli("rescore", "traces=t.jsonl")
    assert len(list(Path("runs").glob("rescore-then*/summary.json"))) == 2


def test_a_run_and_a_sweep_do_not_share_a_folder(cli, small):
    cli(*small, "out=run")
    cli(*small, "-m", "seed=0,1", "out=sweep")
    assert "holds a run" in cli(*small, "-m", "seed=0,1", "out=run", status=2).err
    assert "holds a sweep" in cli(*small, "out=sweep", status=2).err
    assert not Path("run/0").exists() and not Path("sweep/traces").exists()


@pytest.mark.parametrize("key", ["detector.lambda", "engine.max_batch"])
def test_a_value_added_in_the_middle_of_a_sweep_is_the_only_new_cell(cli, small, key):
    cli(*small, "-m", f"{key}=1,3", "out=s")
    before = [Path(f"s/{cell}/traces/traces.parquet").stat().st_mtime_ns for cell in "01"]
    cli(*small, "-m", f"{key}=1,2,3", "out=s")
    group, name = key.split(".")
    configs = (yaml.safe_load(p.read_text()) for p in sorted(Path("s").glob("?/config.yaml")))
    assert [config[group][name] for config in configs] == [1, 3, 2]
    assert [Path(f"s/{cell}/traces/traces.parquet").stat().st_mtime_ns for cell in "01"] == before
    assert "seed: 0 there" in cli(*small, "-m", f"{key}=1,2,3", "seed=1", "out=s", status=2).err


def test_a_sweep_is_held_against_the_vanilla_run_that_it_decoded(cli, small, monkeypatch):
    reads = []
    read_file = tables.read_file
    monkeypatch.setattr(tables, "read_file", lambda *a: reads.append(a) or read_file(*a))
    printed = cli(*small, "-m", "detector.lambda=0.5,0.9", "policy.backtrack=5,9", "out=s").out
    grid = printed.partition("The whole sweep")[2].splitlines()
    assert [line.split()[0] for line in grid[3:] if line] == ["vanilla", *["ecusum"] * 4]
    assert len(reads) == 1
    cli("compare", "runs=s", "out=c")
    vanilla, *cells = read("c/summary.json")["runs"]
    cli(*small, "control=vanilla", "out=v")
    assert vanilla["mean_tokens"]["value"] == read("v/summary.json")["mean_tokens"]
    assert all(cell["token_overhead"]["value"] > 0 for cell in cells)
    cli("report", "runs=s", "out=page")
    assert '<tr class="baseline"><th>vanilla</th>' in Path("page/report.html").read_text()


def test_a_report_on_precisions_has_only_the_parts_that_apply(cli, tiny_folder):
    keys = f"model.path={tiny_folder}", "data=demo", "data.limit=4", "sampling.stop=[a,b,c,d,e]"
    cli("eval", *keys, "-m", "precision=fp32,bf16", "out=s")
    cli("report", "runs=s", "out=s")
    page = Path("s/report.html").read_text()
    assert 'id="models"' in page and page.count("not calibrated</p>") == 2
    assert 'id="paired"' not in page and "Synthetic check" not in page


def test_a_merge_opens_each_part_a_few_times_however_many_there_are(decoder, tmp_path, monkeypatch):
    (trace,), traces = decoder.generate("a", max_new_tokens=2), store.TraceStore(tmp_path)
    for part in range(100):  # Each has traces of two stretches, which are merged apart.
        traces.append([replace(trace, index=part + 100 * n) for n in (3, 0, 2, 1)], 0.0)
    opened = []
    real = parquet.ParquetFile
    monkeypatch.setattr(parquet, "ParquetFile", lambda path: opened.append(path) or real(path))
    traces.merge()
    assert max(map(opened.count, opened)) <= 6  # for its time, its indices, and each of its rows
    assert [trace.index for trace in read_traces(tmp_path)] == list(range(400))


def test_a_truncated_part_names_the_way_forward(cli, small):
    cli(*small, "out=r")
    whole = [trace.token_ids for trace in read_traces("r")]
    file = Path("r/traces/traces.parquet")
    file.write_bytes(file.read_bytes()[:999])
    assert "delete it and repeat the run's command" in cli(*small, "out=r", status=2).err
    file.unlink()
    cli(*small, "out=r")
    assert [trace.token_ids for trace in read_traces("r")] == whole


def test_a_sweep_on_a_full_disk(cli, small, monkeypatch):
    def no_room(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("omegaconf.OmegaConf.save", no_room)
    said = cli(*small, "-m", "seed=0,1", "out=s", status=2).err
    assert "the disk is full" in said and "Make room" in said


def as_begun_by_version_3(run, **changes):
    """Keep a run's first trace, under a config that the last release would have written."""
    config = yaml.safe_load(Path(run, "config.yaml").read_text())
    del config["sampling"]["stop_in"]
    config["exit"] |= {"ending": "answer"} if "ending" in config["exit"] else {}
    old = config | {"format_version": 3, "rules": 3} | changes
    Path(run, "config.yaml").write_text(yaml.safe_dump(old))
    table = parquet.read_table(Path(run, "traces", "traces.parquet"))
    shutil.rmtree(Path(run, "traces")), Path(run, "summary.json").unlink()
    Path(run, "traces").mkdir()
    parquet.write_table(table.slice(0, 1), Path(run, "traces", "part-000000000.parquet"))


def test_an_earlier_release_s_run_goes_on_only_under_the_rules_of_its_start(cli, monkeypatch):
    theatre = Stage("think")
    theatre.tokenizer.chat_template += (
        "{% if enable_thinking is false %}{{ '<think>\\n\\n</think>\\n' }}{% endif %}"
    )
    perform(monkeypatch, theatre.writer({TURN: "<open>" + words(40) + "!<close>Yes"}))
    command = "eval", f"model.path={theatre.save(Path('m'))}", "data=demo", "data.limit=2"
    cli(*command, "sampling.stop=['!']", "sampling.stop_in=all", "out=stops")
    as_begun_by_version_3("stops")
    cli(*command, "sampling.stop=['!']", "out=stops")
    assert [trace.reply for trace in read_traces("stops")] == ["", ""]

    cli(*command, "reasoning.budget=5", "out=budget")
    as_begun_by_version_3("budget")
    said = cli(*command, "reasoning.budget=5", "out=budget", status=2).err
    assert "closed as the chat template spells it" in said
    assert len(list(read_traces("budget"))) == 1

    cli(*command, "out=prompts")
    as_begun_by_version_3("prompts")
    theatre.tokenizer.chat_template = "!" + theatre.tokenizer.chat_template
    theatre.save(Path("m"))
    cli("eval", "data=demo", "precision=fp32", "data.limit=1", command[1])  # Another is loaded.
    assert "now has other tokens" in cli(*command, "out=prompts", status=2).err
