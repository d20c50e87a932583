"""The commands, through a server."""

import asyncio
import itertools
import json
import threading
from pathlib import Path

import pytest

from ecusum_fast import Decoder, read_traces
from ecusum_fast.evaluation.jobs.job import Job
from ecusum_fast.policies import ECusumPolicy
from tests.exits.thinker import thinker
from tests.helpers import JUMPY
from tests.remote.mocks import Failure
from tests.serving.running import TEXT, in_this_process


@pytest.fixture
def through(folder):
    def keys(server, *more):
        return f"model.path={folder}", f"remote.url={server.url}", "data=demo", *more

    return keys


def summary_of(run):
    return json.loads(Path(run, "summary.json").read_text())


def test_a_run_records_its_server_and_never_the_key(cli, serve, through, monkeypatch):
    monkeypatch.setenv("ECUSUM_REMOTE_KEY", "sesame")
    keys = through(serve(), "sampling.max_new_tokens=30", "data.limit=5")
    printed = cli("eval", *keys, "out=a")
    summary = summary_of("a")
    assert (summary["backend"], summary["generated_tokens"]) == ("remote", 150)
    expected = {"kind": "vllm", "requests": 5, "retries": 0, "exact_entropy": 1.0}
    assert summary["remote"].items() >= expected.items()
    cli("eval", *keys, "sampling=plain", "out=flat")
    assert summary_of("flat")["remote"]["exact_entropy"] == 0
    cli("compare", "runs=[a,flat]", "out=c")
    cli("report", "runs=[a,flat]", "out=c")
    stored = b"".join(path.read_bytes() for path in Path().rglob("*") if path.is_file())
    assert b"sesame" not in stored and "sesame" not in printed.out + printed.err


def test_a_killed_server_loses_and_repeats_no_trace(cli, serve, through):
    server = serve()
    keys = "sampling=greedy", "sampling.max_new_tokens=40", "remote.concurrency=3"
    keys += ("remote.timeout=5",)  # A mock may accept a connection as it dies, and never close it.
    cli("eval", *through(server, *keys), "out=whole")
    expected = [(t.index, t.token_ids) for t in read_traces("whole")]

    def dying(then):
        reached = itertools.count()

        async def hook(body, count):
            if count == 35 and next(reached) == 6:
                server.hook = None
                threading.Thread(target=lambda: (server.kill(), then())).start()
                await asyncio.sleep(60)

        server.hook = hook

    dying(server.start)
    cli("eval", *through(server, *keys), "remote.retries=9", "out=restarted")
    assert [(t.index, t.token_ids) for t in read_traces("restarted")] == expected
    assert summary_of("restarted")["remote"]["retries"]

    dying(lambda: None)
    assert "is down" in cli("eval", *through(server, *keys), "out=later", status=2).err
    assert 0 < len([*read_traces("later")]) < len(expected)
    refusal = cli("eval", *through(serve(name="other"), *keys), "out=later", status=2).err
    assert "was begun with 'served'" in refusal
    cli("eval", *through(serve(), *keys), "out=later")
    assert [(t.index, t.token_ids) for t in read_traces("later")] == expected
    assert "remote.url" in cli("eval", *through(serve(), *keys), "out=whole", status=2).err


@pytest.mark.parametrize(
    ("command", "key", "named"),
    [
        ("eval", "precision=nf4", "rules out precision"),
        ("eval", "engine.kv_dtype=int4", "engine.kv_dtype"),
        ("eval", "executor=ray", "executor=ray"),
        ("eval", "policy=block", "policy=block"),
        ("eval", "-m policy=vanilla,block", "policy=block"),
        ("eval", "-m sampling.top_p=1,0.9", "sampling.top_p"),
        ("eval", "control=guard sampling.top_p=0.9", "sampling.top_p"),
        ("study", "+arms.mine.policy.name=block", "arms.mine=null"),
    ],
)
def test_a_command_refuses_before_it_decodes(command, key, named, cli, serve, through):
    keys = through(serve(), "sampling.max_new_tokens=9", "out=a", *key.split())
    assert named in cli(command, *keys, status=2).err
    assert not [*Path().rglob("*.parquet")]


def problems(count):
    rows = (json.dumps({"question": f"What is {n}?", "answer": "7"}) for n in range(count))
    Path("problems.jsonl").write_text("\n".join(rows))
    return "data=file", "data.path=problems.jsonl"


def test_the_guard_calibrates_and_decodes_without_log_probabilities(cli, think, serve, through):
    server = serve("vllm", thinker(think))
    keys = *through(server), *problems(25), "data.limit=3", "control=guard", "detector.delta=0.2"
    cli("eval", *keys, "out=a")
    assert not any(body["logprobs"] for body in server.requests if len(body["prompt"]) > 50)
    assert summary_of("a")["remote"]["exact_entropy"] is None
    assert summary_of("a")["calibration"]["bounds"] == {"false_alarm_rate": 0.2}
    cli("report", "runs=a", "out=a")
    cli("rescore", "traces=a/calibration/.run", "out=r")
    assert summary_of("r")["has_entropy"] is False
    refusal = cli("rescore", "traces=a", "detector=martingale", "out=m", status=2).err
    assert "remote.entropy=always" in refusal


def test_a_calibration_holds_only_for_its_engine(cli, think, serve, through):
    data = *problems(16), "sampling.max_new_tokens=400"
    vllm, llama = serve("vllm", thinker(think)), serve("llama.cpp", thinker(think))
    cli("eval", *through(vllm, *data), "data.limit=14", "out=a")
    cli("calibrate", "traces=a", "healthy=finished", "detector.delta=0.2", "out=fit")
    rest = *data, "data.offset=14", "calibration=fit"
    cli("eval", *through(vllm, *rest), "out=same")
    cli("eval", *through(llama, *rest), "out=other")
    assert summary_of("same")["calibration"]["bounds"]
    differences = summary_of("other")["calibration"]["differences"]
    assert differences == ["engine was 'vllm' and is 'llama.cpp'"]


def test_a_sweep_and_a_study_share_their_vanilla_run(cli, serve, through):
    keys = through(serve(), "sampling.max_new_tokens=40", "data.limit=4", "detector.mu0=0.01")
    cli("eval", "-m", *keys, "detector.tau=0.1,99", "out=sweep")
    alarmed, quiet = summary_of("sweep/0"), summary_of("sweep/1")
    assert alarmed["mean_interventions"] > 0 and alarmed["remote"]["requests"] > 0
    assert quiet["reused_tokens"] == 160 and quiet["remote"]["requests"] == 0
    cli("study", *keys, "calibration.enabled=false", "detector.tau=0.1", "out=study")
    assert summary_of("study/runs/remote/vanilla/0")["backend"] == "remote"
    rows = Path("study/table.md").read_text().splitlines()[2:]
    assert len(summary_of("study")["runs"]) == len(rows) > 1 and Path("study/accuracy.pdf").exists()


def test_our_server_is_driven_as_the_engine_inside_it(tiny_folder):
    """It was started with a control of its own, which must stay out of it."""
    job = Job(policy=ECusumPolicy(), detector=Job().detector.changed(mu0=0.02, tau=0.3))
    with in_this_process(tiny_folder, job=job) as server:
        remote = Decoder(tiny_folder, remote_url=server.url)
        assert remote.describe()["remote"]["kind"] == "ecusum"
        keywords = {"policy": "no_marker", "temperature": 0, "max_new_tokens": 90, **JUMPY}
        driven = remote.generate(["Once", "Twice"], **keywords)
        drawn = remote.generate("Once", max_new_tokens=60, top_k=15)[0]
    native = Decoder(tiny_folder, precision="fp32", device="cpu")
    for ours, theirs in zip(native.generate(["Once", "Twice"], **keywords), driven, strict=True):
        assert (ours.token_ids, ours.alarms) == (theirs.token_ids, theirs.alarms)
    assert any(trace.interventions for trace in driven)
    (scored,) = native.score("Once", drawn, sampling="paper", top_k=15)
    assert drawn.entropy == pytest.approx(scored.entropy, abs=1e-3)


def test_our_server_controls_another(folder, serve):
    behind = serve()
    remote = {"remote_url": behind.url, "remote_retries": 0, "precision": "auto"}
    with in_this_process(folder, engine=remote) as server:
        body = {"prompt": "Go", "max_tokens": 40, "detector": "length", "tau": 20, "logprobs": 1}
        status, reply = server.ask(TEXT, body)
        assert status == 200 and reply["choices"][0]["ecusum"]["interventions"]
        assert server.ask(TEXT, body | {"policy": "block"})[0] == 400
        assert server.ask(TEXT, body | {"echo": True})[0] == 400
        assert server.send("/metrics").getresponse().status == 200

        async def fail(body, count):
            raise Failure(503)

        behind.hook = fail
        assert server.ask(TEXT, body)[0] == 503
        behind.hook = None
        assert server.ask(TEXT, body)[0] == 200
