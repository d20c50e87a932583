import gc
import json
import weakref
from pathlib import Path

import numpy as np
import pyarrow.parquet
import pytest
from transformers import AutoModelForCausalLM, AutoTokenizer

import ecusum_fast.decoder
from ecusum_fast import Decoder, read_traces
from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.jobs import run
from ecusum_fast.traces.store import TraceStore
from tests.helpers import assert_same_traces, greedy, random_prompts, repetitive_model
from tests.puppets import stage
from tests.remedies.conftest import summary
from tests.remote import mocks

REPEATS = {"stale_ngram": 4, "tau": 9}
RESCUE = "control=rescue", "calibration=null", "detector.stale_ngram=4", "detector.tau=9"
OPTIONS = {"max_new_tokens": 80, "temperature": 1.0}
PROMPTS = random_prompts(*[3] * 30)


@pytest.fixture(scope="module")
def pair(models):
    return [Decoder(folder, device="cpu", precision="fp32", kv_tokens=4000) for folder in models]


def rescued(pair, prompts=PROMPTS, **keywords):
    return pair[0].generate(prompts, rescue=pair[1], **REPEATS | OPTIONS | keywords)


def test_the_second_model_goes_on_as_from_a_request_for_the_kept_tokens(pair):
    first, second = pair
    traces, vanilla = rescued(pair, logprobs=2), first.generate(PROMPTS, **OPTIONS)
    kinds = {(t.rescue_tokens is None, any(s.position for s in t.interventions)) for t in traces}
    assert kinds >= {(True, False), (False, True)}
    for trace, plain in zip(traces, vanilla, strict=True):
        if trace.rescue_tokens is None:
            assert (trace.token_ids, trace.generated_tokens) == (plain.token_ids, len(plain.a))
            continue
        (step,), (alarm,) = trace.interventions, trace.alarms
        kept = trace.token_ids[: step.position]
        assert kept + step.dropped.token_ids == plain.token_ids[: alarm + 1]
        options = OPTIONS | {"max_new_tokens": 80 - len(kept), "item_ids": [trace.item_id]}
        (alone,) = second.generate([trace.prompt_ids + kept], logprobs=2, **options)
        assert (trace.token_ids, trace.finish_reason) == (
            kept + alone.token_ids,
            alone.finish_reason,
        )
        assert (trace.top_ids[len(kept) :] == alone.top_ids).all()
        assert trace.rescue_tokens == len(alone.token_ids)
        assert trace.generated_tokens == alarm + 1 + trace.rescue_tokens


def test_greedy_tokens_are_those_of_transformers(pair, models):
    model = AutoModelForCausalLM.from_pretrained(models[1])
    traces = rescued(pair, PROMPTS[:3], temperature=0, max_new_tokens=40)
    assert any(trace.interventions for trace in traces)
    for trace in (trace for trace in traces if trace.interventions):
        kept = trace.token_ids[: trace.interventions[0].position]
        assert trace.token_ids == kept + greedy(model, trace.prompt_ids + kept, 40 - len(kept))


def test_another_tokenizer_gets_the_prompt_in_its_own_words_or_is_refused(pair):
    other = stage("think").decoder()
    shuffled = AutoTokenizer.from_pretrained("openai-community/gpt2")
    foreign = Decoder(repetitive_model(vocab_size=50257), shuffled, device="cpu", kv_tokens=4000)
    prompts = [f"Say {number}." for number in range(8)]
    for second in other, foreign:
        traces = rescued((pair[0], second), prompts, rescue_resume="start", tau=0.2)
        assert any(trace.rescue_tokens for trace in traces)
        for trace, alone in zip(traces, second.generate(prompts, **OPTIONS), strict=True):
            assert not trace.rescue_tokens or (
                (trace.prompt_ids, trace.text) == (alone.prompt_ids, alone.text)
                and len(trace.interventions[0].dropped.token_ids) == trace.alarms[0] + 1
            )
    for keywords, cause in [
        ({"prompts": prompts}, "resume=start"),
        ({"rescue_resume": "start"}, "cannot be ids"),
        ({"rescue_resume": "end"}, "unknown rescue_resume"),
        ({"n": 4, "vote": "exact"}, "a vote cannot"),
        ({"policy": "guard"}, "no other takes one"),
    ]:
        with pytest.raises(UsageError, match=cause):
            rescued((pair[0], foreign), **keywords)
    with pytest.raises(UsageError, match="needs rescue=DECODER"):
        pair[0].generate(prompts, control="rescue")


def test_one_device_never_holds_both_and_a_replay_equals_the_live_run(
    cli, keys, models, monkeypatch
):
    networks, load = [], ecusum_fast.decoder.load_model

    def load_alone(*arguments):
        gc.unfreeze()
        assert not any(network() for network in networks)
        networks.append(weakref.ref((model := load(*arguments)).network))
        return model

    monkeypatch.setattr(ecusum_fast.decoder, "load_model", load_alone)
    keys += "data.limit=20", "sampling.n=2"
    second = f"rescue.path={models[1]}", "rescue.precision=fp32"
    printed = cli("eval", *keys, *RESCUE, *second, "rescue.resume=start", "out=live").out
    assert len(networks) == 2 and "Rescued" in printed
    cli("eval", *keys, f"model.path={models[1]}", "out=second")
    cli("eval", *keys, "out=first")
    cli(
        "rescore", "traces=first", "rescue=second", "detector=redundancy", *RESCUE[2:], "out=replay"
    )

    live, replayed = summary("live"), summary("replay")["rescue"]
    assert 0 < live["rescued"] < 1 and live["rescuer"]["model"] == str(models[1])
    for figure in "accuracy", "rescued", "rescue_tokens", "mean_tokens":
        assert replayed[figure] == pytest.approx(live[figure])
    assert replayed["second_alone"]["accuracy"] == pytest.approx(summary("second")["accuracy"])
    assert Path("replay/rescue.pdf").exists()


@pytest.mark.parametrize("tau", [9, 0.01])  # Under the second, no trace is whole at the kill.
def test_a_kill_between_the_passes_loses_nothing(cli, keys, models, monkeypatch, tau):
    command = "eval", *keys, "data.limit=20", *RESCUE, f"detector.tau={tau}"
    command += f"rescue.path={models[1]}", "rescue.precision=fp32"
    cli(*command, "out=whole")
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(run, "second_pass", lambda *_: exit())
        cli(*command, "out=killed")
    store = TraceStore(Path("killed"))
    waiting, (seconds, *_) = [*store.awaiting_rescue()], store.spent()
    assert len(waiting) == 20 * summary("whole")["rescued"] == 20 - len(store.outcomes())
    assert "rescue.resume" in cli(*command, "rescue.resume=start", "out=killed", status=2).err

    loaded, load = [], ecusum_fast.decoder.load_model
    monkeypatch.setattr(
        ecusum_fast.decoder, "load_model", lambda s, *a: loaded.append(s.model.path) or load(s, *a)
    )
    cli(*command, "out=killed")
    assert loaded == [str(models[1])]
    assert_same_traces(read_traces("killed"), read_traces("whole"), 0)
    assert summary("killed")["decode_seconds"] > seconds > 0
    assert pyarrow.parquet.read_table("killed/traces").num_rows == 20
    assert [path.name for path in Path("killed/traces").iterdir()] == ["traces.parquet"]


def test_a_server_can_be_the_second_model_and_may_start_late(cli, keys, tokenizer, monkeypatch):
    monkeypatch.setattr("ecusum_fast.remote.replicas.FIRST_REST_SECONDS", 0.01)
    command = "eval", *keys, "data.limit=10", *RESCUE, "remote.retries=0", "out=run"
    with mocks.KINDS["vllm"](tokenizer=tokenizer) as gone:
        pass
    assert "rescue: " in cli(*command, f"rescue.remote_url={gone.url}", status=2).err
    with mocks.KINDS["vllm"](tokenizer=tokenizer) as server:
        cli(*command, f"rescue.remote_url={server.url}")
    asked = [request["prompt"] for request in server.requests]
    handed = [trace for trace in read_traces("run") if trace.rescue_tokens]
    assert handed and summary("run")["rescuer"]["backend"] == "remote"
    for trace in handed:
        assert trace.prompt_ids + trace.token_ids[: trace.interventions[0].position] in asked
    cli("report", "runs=run", "out=run")


def test_the_second_server_never_gets_the_key_of_the_first(cli, keys, tokenizer, monkeypatch):
    monkeypatch.setenv("ECUSUM_REMOTE_KEY", "first")
    monkeypatch.setenv("ECUSUM_REMOTE_KEY_RESCUE", "second")
    command = "eval", *keys, "precision=auto", "data.limit=4", *RESCUE, "detector.tau=0.01"
    with mocks.Vllm(tokenizer) as first, mocks.Vllm(tokenizer) as second:
        cli(*command, f"remote.url={first.url}", f"rescue.remote_url={second.url}", "out=two")
    with mocks.Vllm(tokenizer) as only:
        cli(*command, f"rescue.remote_url={only.url}", "out=one")
    sent = [{each["Authorization"] for each in server.headers} for server in (first, second, only)]
    assert sent == [{"Bearer first"}, {"Bearer second"}, {"Bearer first"}]


def test_the_second_model_is_by_default_the_first_unquantized(cli, keys):
    keys += "data.limit=8", "engine.kv_dtype=int8", "precision=auto", "detector.tau=0.2"
    cli("eval", "-m", *keys, "detector=redundancy", "policy=vanilla,rescue", "out=s")
    assert (summary("s/1")["kv_dtype"], summary("s/1")["rescuer"]["kv_dtype"]) == ("int8", "auto")
    assert summary("s/1")["reused_tokens"] and summary("s/0")["rescued"] == 0


def test_mistakes_are_refused_before_any_decoding(cli, keys):
    for arguments, cause in [
        (["control=rescue"], "needs a second model"),
        (["rescue.precision=bf16"], "control=rescue"),
        (["control=rescue", "rescue.path=/no/such/model"], "rescue: "),
        (["control=rescue", "rescue.path=openai-community/gpt2"], "resume=start"),
        (["control=rescue", "rescue.remote_url=http://me:secret@localhost"], "no password"),
        (["control=rescue", "rescue.precision=bf16", "vote=exact", "sampling.n=4"], "a vote"),
    ]:
        error = cli("eval", *keys, *arguments, "out=run", status=2).err
        assert cause in error and "secret" not in error and not [*Path().rglob("*.parquet")]


def write_rows(name, rows):
    Path(name).write_text("\n".join(map(json.dumps, rows)))


def test_a_replay_by_hand(cli):
    lengths, right = [10, 20, 40, 40], [True, True, False, False]
    loops = [range(10), range(20), [*range(15), *[0] * 25], range(40)]
    write_rows(
        "first.jsonl",
        (
            {"item_id": n, "token_ids": [*loops[n]], "correct": right[n], "truncated": length == 40}
            for n, length in enumerate(lengths)
        ),
    )
    seconds = [(True, 5), (False, 7), (True, 12), (True, 16)]
    Path("second.csv").write_text(
        "Item ID;Correct;Tokens\n" + "".join(f"{n};{c};{t}\n" for n, (c, t) in enumerate(seconds))
    )
    cycle = "detector=cycle", "detector.shortest=4", "detector.copies=2"
    cli("rescore", "traces=first.jsonl", "rescue=second.csv", *cycle, "out=replay")
    figures = summary("replay")["rescue"]
    # The third trace alarms at its 23rd token. A lot for that place would hit one of the last two.
    own = {"accuracy": 3 / 4, "rescued": 1 / 4, "rescue_tokens": 3, "won_back": 1}
    assert figures.items() >= (own | {"mean_tokens": (10 + 20 + 23 + 40 + 12) / 4}).items()
    assert figures["by_lot"] == own | {"rescue_tokens": 3.5, "mean_tokens": (93 + 14) / 4}
    assert (figures["length_cap"]["cap"], figures["length_cap"]["rescued"]) == (39, 1 / 2)
    assert [point["accuracy"] for point in figures["curves"]["length_cap"]] == [1, 3 / 4, 3 / 4]

    write_rows("other.jsonl", [{"item_id": 0, "correct": True, "tokens": 3}])
    write_rows("short.jsonl", ({"item_id": n, "correct": True} for n in range(4)))
    Path("points.csv").write_text("item_id;correct;tokens\n0;true;1.200\n")
    causes = {"other.jsonl": "item 1", "short.jsonl": "no tokens", "points.csv": "in thousands"}
    for second, cause in (causes | {"x": "no file"}).items():
        assert cause in cli("rescore", "traces=first.jsonl", f"rescue={second}", status=2).err


def test_real_traces_with_a_3_bit_cache_are_rescued_by_the_8_bit_model(cli, r1_traces):
    rows = r1_traces.read_text().splitlines()
    Path("kv3.jsonl").write_text("\n".join(rows[:100]))
    Path("w8a8.jsonl").write_text("\n".join(rows[100:]))
    cli("rescore", "traces=kv3.jsonl", "rescue=w8a8.jsonl", "detector=redundancy", "out=replay")
    figures = summary("replay")["rescue"]
    ends = figures["first_alone"]["accuracy"], figures["second_alone"]["accuracy"]
    np.testing.assert_allclose(ends, [0.61, 0.73])
    assert figures["curves"]["detector"][-1]["accuracy"] == pytest.approx(0.73)
