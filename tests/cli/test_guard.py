"""`control=`, `calibration=auto`, and the warning about false alarms."""

import gzip
import json
import logging
from pathlib import Path

import numpy as np
import pytest
from pyarrow import parquet

from ecusum_fast import UsageError, read_traces, replay
from ecusum_fast.control.named import named_control
from ecusum_fast.evaluation.analysis.runs import Run
from ecusum_fast.monitor.detectors import Redundancy
from ecusum_fast.tasks.problems import tables
from ecusum_fast.tasks.reading import limits
from tests.cli.test_eval import composed
from tests.helpers import assert_same_traces, random_prompts

# Any of these ends a sequence of the random model, after a dozen tokens or so.
STOPS = list("abcdefghijklmnopqrst")
ENDING = f"sampling.stop=[{','.join(STOPS)}]"


def read(path):
    return json.loads(Path(path).read_text())


@pytest.fixture
def problems(tmp_path, tiny_folder):
    rows = (json.dumps({"question": f"What is {n} + 1?", "answer": n + 1}) for n in range(50))
    (tmp_path / "d.jsonl").write_text("\n".join(rows))
    data = "data=file", "data.path=d.jsonl", "sampling.max_new_tokens=120", "precision=fp32"
    return "eval", f"model.path={tiny_folder}", *data


@pytest.mark.parametrize("name", ["vanilla", "paper", "guard", "commit"])
def test_python_and_the_command_line_mean_the_same_control(name):
    job, control = composed(f"control={name}"), named_control(name)
    assert (job.policy, job.detector) == (control.policy, control.detector)
    assert composed(f"control={name}", "policy=restart").policy.name == "restart"


def test_auto_fits_on_other_items_and_a_resumed_run_keeps_the_fit(cli, problems):
    command = *problems, ENDING, "data.limit=10", "control=guard", "detector.stale_ngram=1", "out=g"
    assert "finished traces" in cli(*command).err
    others = list(read_traces("g/calibration/.run"))
    assert [t.item_id for t in others] == [str(n) for n in range(10, 50)]
    detector = Redundancy(stale_ngram=1)
    finished = (t for t in others if not t.truncated)
    peaks = sorted(detector.statistic(replay(t.token_ids)).max() for t in finished)
    rank = -(-(len(peaks) + 1) * 95 // 100)
    assert Run(Path("g")).config["detector"]["tau"] == pytest.approx(peaks[rank - 1], abs=1e-4)

    whole, file = list(read_traces("g")), Path("g/traces/traces.parquet")
    parquet.write_table(parquet.read_table(file).slice(0, 4), "g/traces/part-000000000.parquet")
    file.unlink(), Path("g/summary.json").unlink()
    assert "Calibrating" not in cli(*command).err
    assert_same_traces(read_traces("g"), whole)
    assert "detector.delta: 0.05 there" in cli(*command, "detector.delta=0.1", status=2).err
    cli(*command[:-1], "calibration=g/calibration", "out=again")
    assert_same_traces(read_traces("again"), whole)


def test_auto_takes_earlier_rows_or_another_file_and_never_an_evaluated_question(cli, problems):
    auto = *problems, ENDING, "calibration=auto", "detector=length", "policy=stop"
    cli(*auto, "data.offset=45", "auto_calibration.items=30", "out=a")
    assert [t.item_id for t in read_traces("a/calibration/.run")] == list(map(str, range(15, 45)))
    assert "on 45 other" in cli(*auto, "data.limit=5", "auto_calibration.path=d.jsonl", "out=b").err
    assert read("b/calibration/calibration.json")["n"] == 45
    assert "auto_calibration: " in cli(*auto, "auto_calibration.path=none.csv", status=2).err


def test_all_of_gsm8k_calibrates_on_its_training_split(cli, tiny_folder, monkeypatch):
    def read_hub(repository, subset, split):
        rows = [(str(n), {"question": f"{split} {n}", "answer": "#### 1"}) for n in range(30)]
        return tables.Table(source=repository, rows=rows)

    monkeypatch.setattr(tables, "read_hub", read_hub)
    small = f"model.path={tiny_folder}", "precision=fp32", "sampling.max_new_tokens=120", ENDING
    cli("eval", *small, "control=guard", "out=g")
    assert {t.prompt.split()[0] for t in read_traces("g/calibration/.run")} == {"train"}
    assert read("g/calibration/calibration.json")["method"] == "conformal"


@pytest.mark.parametrize(
    ("limit", "reason"), [(50, "items besides the evaluated ones"), (20, "19 finished traces")]
)
def test_where_nothing_calibrates_auto_refuses_and_guard_guesses(cli, problems, limit, reason):
    command = *problems, f"data.limit={limit}", "sampling.ignore_eos=true"
    assert reason in cli(*command, "detector=redundancy", "calibration=auto", status=2).err
    warning = cli(*command, "control=guard", "policy.ending=answer", "out=g").err
    assert reason in warning and "tau=18 promises no" in warning
    assert all(t.interventions[-1].action == "terminate" for t in read_traces("g"))


def test_auto_overwrites_nothing(cli, problems):
    cli(*problems, "data.limit=1", "out=old")
    assert "without calibration=auto" in cli(*problems, "control=guard", "out=old", status=2).err
    Path("mine/calibration").mkdir(parents=True)
    Path("mine/calibration/calibration.json").write_text(text := '{"mu0": 0.3, "tau": 2}')
    assert "another calibration" in cli(*problems, "control=guard", "out=mine", status=2).err
    assert Path("mine/calibration/calibration.json").read_text() == text


def test_a_sweep_decodes_its_calibration_once_and_its_seeds_pool(cli, problems):
    axes = "control=vanilla,paper,guard", "seed=0,1"
    cli(*problems, "-m", ENDING, "data.limit=5", *axes, "out=s")
    assert len(list(Path("s/.vanilla").iterdir())) == 3
    cli("compare", "runs=s", "out=c")
    rows = read("c/summary.json")["runs"]
    assert [(r["name"], r["seeds"]) for r in rows] == [("vanilla", 2), ("ecusum", 2), ("guard", 2)]
    cli("report", "runs=s", "out=r")
    page = Path("r/report.html").read_text()
    assert "guard: conformal" in page and "vanilla: redundancy replayed on 5 traces" in page


def test_many_false_alarms_are_named_with_their_fix(cli, problems):
    plain = *problems, ENDING, "policy=vanilla", "detector=length"
    assert "calibration=auto" in cli(*plain, "detector.cap=3", "out=a").err
    assert "warning" not in cli(*plain, "detector.cap=100", "out=b").err


def test_a_study_s_arms_may_have_their_own_detector_and_sampling(cli, problems):
    small = ENDING, "data.limit=12", "calibration.items=38", "calibration.offset=null"
    cli("study", "preset=guard", *problems[1:], *small, "data.offset=0", "out=s")
    runs = {path.parent.name: Run(path) for path in Path("s/runs/fp32").glob("*/0")}
    assert {name: run.config["detector"]["name"] for name, run in runs.items()} == {
        "vanilla": "ecusum",
        "paper": "ecusum",
        "guard": "redundancy",
        "length_cap": "length",
        **dict.fromkeys(("presence", "repetition", "frequency"), "ecusum"),
    }
    assert runs["paper"].config["detector"]["tau"] is None
    fitted = read("s/calibration/fp32/guard/calibration.json")
    assert runs["guard"].config["detector"]["tau"] == fitted["tau"]
    assert runs["guard"].summary["reused_tokens"] > 0 == runs["presence"].summary["reused_tokens"]
    for name, value in ("presence", 1.5), ("repetition", 1.1), ("frequency", 0.3):
        assert runs[name].config["sampling"][f"{name}_penalty"] == value
        assert runs[name].summary["reused_tokens"] == 0


def test_the_decoder_calibrates_on_other_prompts(decoder, caplog, tmp_path):
    prompts, others = random_prompts(3, 4, 5), random_prompts(*[6] * 19, seed=1)
    settings = {"detector": "length", "stop": STOPS, "max_new_tokens": 300}
    longest = max(len(t.token_ids) for t in decoder.generate(others, "vanilla", **settings))
    settings |= {"n": 40, "policy": "stop"}
    traces = decoder.generate(prompts, calibration="auto", calibration_prompts=others, **settings)
    assert {len(t.token_ids) for t in traces if t.finish_reason == "alarm"} == {longest + 1}
    (tmp_path / "c.json").write_text(json.dumps({"mu0": 0.41, "tau": longest + 0.5}))
    assert_same_traces(
        decoder.generate(prompts, calibration=tmp_path / "c.json", **settings), traces
    )
    with pytest.raises(UsageError, match="19 calibration_prompts.* there are 18"):
        decoder.generate(others[:1], calibration="auto", calibration_prompts=others, **settings)
    with caplog.at_level(logging.WARNING):
        (trace,) = decoder.generate(
            prompts[:1], control="guard", ending="answer", max_new_tokens=90, ignore_eos=True
        )
    assert "tau=13.5" in caplog.text and trace.interventions[0].action == "terminate"


def test_rescore_reads_gzip_and_the_report_draws_its_curves(cli, tmp_path, monkeypatch):
    random = np.random.default_rng(0)
    texts = [random.integers(99, size=50 + n).tolist() for n in range(6)] + [[1, 2] * 200] * 2
    rows = (
        {"item_id": n % 4, "token_ids": ids, "correct": n < 6, "truncated": n >= 6}
        for n, ids in enumerate(texts)
    )
    packed = gzip.compress("\n".join(map(json.dumps, rows)).encode())
    (tmp_path / "t.jsonl.gz").write_bytes(packed)
    command = "rescore", "traces=t.jsonl.gz", "detector=redundancy", "detector.tau=20"
    assert "restart_1" in cli(*command, "out=r").out
    assert read("r/summary.json")["restart_1"]["accuracy"] == 1
    cli("report", "runs=r", "out=r")
    assert 'class="savings"' in Path("r/report.html").read_text()
    monkeypatch.setattr(limits, "FILE_BYTES", len(packed))
    assert "once unpacked" in cli(*command, status=2).err
    monkeypatch.setattr(limits, "FILE_BYTES", 1 << 20)
    (tmp_path / "t.jsonl.gz").write_bytes(packed[:-9])
    assert "incomplete gzip" in cli(*command, status=2).err
