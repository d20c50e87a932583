import json
from pathlib import Path

import pytest

from ecusum_fast import Decoder, UsageError, read_traces
from tests.puppets import TURN, stage, words

THOUGHT = "Again and again. " * 30  # Drafts guess it, and run past any budget.
LINES = {TURN: "<open>", "<open>": THOUGHT + "<close>", "<close>": "It is 7."}


@pytest.mark.parametrize("opens", [False, True])
@pytest.mark.parametrize("budget", [0, 1, 100, 101, 333])
def test_it_is_exact_and_closes_with_the_models_own_tokens(play, theatre, opens, budget):
    trace = play(LINES, opens=opens, thinking_budget=budget)
    opening = "" if opens else theatre.opening
    written = f"{opening}{THOUGHT[:budget]}{theatre.closing}It is 7.<eos>"
    assert trace.token_ids == theatre.ids(written)
    assert (trace.reasoning_tokens, trace.reply) == (budget, "It is 7.")
    assert trace.forced.sum() == len(theatre.ids(theatre.closing))
    assert trace.generated_tokens == len(trace.token_ids)


def test_drafts_run_under_a_budget(theatre, script):
    decoder = theatre.decoder()
    script(LINES)
    start, started = decoder.start, []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(decoder, "start", lambda recipe: started.append(start(recipe)) or started[0])
        decoder.generate("Say it.", "vanilla", thinking_budget=333)
    assert started[0].activity().accepted_tokens > 200


def test_a_tokenizer_that_reads_tags_as_text_still_closes_with_the_token(monkeypatch):
    from ecusum_fast.tasks.reasoning.markup import Markup

    theatre = stage("special")
    (own,) = theatre.ids(theatre.closing)
    monkeypatch.setattr(theatre.tokenizer, "split_special_tokens", True)
    assert len(theatre.ids(theatre.closing)) > 1
    assert Markup(theatre.tokenizer).closing_ids("\n") == [*theatre.ids("\n"), own]


def test_a_second_block_has_what_the_first_left(play):
    lines = {
        TURN: "<open>",
        "<open>": ["abcdefg<close>", THOUGHT],
        "<close>": ["One.<open>", "Two.<open>", "Three."],
    }
    trace = play(lines, thinking_budget=20)
    assert (trace.reasoning, trace.reply) == ("abcdefg" + THOUGHT[:13], "One.Two.Three.")
    assert [end - start for start, end in trace.reasoning_spans] == [7, 13, 0]


@pytest.mark.parametrize("budget", [11, 12, 30])
def test_nothing_is_injected_once_the_model_has_closed_the_block(play, budget):
    trace = play({TURN: "<open>0123456789<close>" + THOUGHT}, thinking_budget=budget)
    assert (trace.interventions, trace.forced.any(), trace.reply) == ([], False, THOUGHT)


def test_a_character_is_never_cut_in_two(play):
    trace = play(LINES | {"<open>": "😀" * 50}, thinking_budget=10)
    assert (trace.reasoning, trace.reply) == ("😀😀", "It is 7.")


def test_it_counts_the_tokens_that_backtracks_leave(play):
    settings = {"policy": "no_marker", "detector": "cycle", "backtrack": 30, "budget": 2}
    trace = play(LINES, thinking_budget=90, **settings)
    assert [step.action for step in trace.interventions] == [*["backtrack"] * 2, "thinking_budget"]
    assert trace.reasoning == THOUGHT[:90]


@pytest.mark.parametrize(
    ("keywords", "named"),
    [
        ({"thinking_budget": -1}, "reasoning.budget"),
        ({"thinking_budget": 1.5}, "reasoning.budget"),
        ({"thinking_budget": True}, "reasoning.budget"),
        ({"reasoning_tags": "<think>"}, "reasoning.tags"),
        ({"reasoning_tags": ["a", "a"]}, "reasoning.tags"),
        ({"reasoning_tags": ["a", " "]}, "reasoning.tags"),
        ({"ending": "box"}, "ending"),
    ],
)
def test_bad_values_are_named(decoder, keywords, named):
    with pytest.raises(UsageError, match=named):
        decoder.generate("a", **keywords)


def test_bad_values_are_refused_before_any_weights_load(cli, tiny_run, monkeypatch):
    monkeypatch.setattr("ecusum_fast.decoder.load_model", None)
    with pytest.raises(UsageError, match=r"reasoning\.tags"):
        Decoder("nowhere", reasoning_tags=["a"])
    model = tiny_run[0]
    for command, named in [
        (["eval", *tiny_run, "reasoning.budget=5"], "reasoning.tags"),
        (["eval", *tiny_run, "-m", "reasoning.budget=null,5"], "reasoning.tags"),
        (["study", *tiny_run, "reasoning.budget=5"], "reasoning.tags"),
        (["serve", model, "port=0", "reasoning.budget=5"], "reasoning.tags"),
        (["generate", model, "prompt=a", "reasoning.budget=-2"], "reasoning.budget"),
        (["eval", *tiny_run, "reasoning.tags=[a]"], "reasoning.tags"),
        (["eval", *tiny_run, "policy.ending=box"], "policy.ending"),
    ]:
        assert named in cli(*command, status=2).err


@pytest.fixture
def run(theatre, tmp_path):
    settings = "data=demo precision=fp32 device=cpu sampling.max_new_tokens=200"
    return [f"model.path={theatre.save(tmp_path / 'model')}", *settings.split()]


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def test_a_sweep_decodes_the_reasoning_once(cli, run, script, theatre):
    script(LINES | {"<open>": words(120) + "<close>"})
    run += ["data.limit=2", "policy=vanilla"]
    cli("eval", *run, "-m", "reasoning.budget=0,50,150,null", "out=sweep")
    assert len(list(Path("sweep/.vanilla").iterdir())) == 1
    assert [summary(f"sweep/{i}")["reasoning_tokens"] for i in range(4)] == [0, 50, 120, 120]
    cli("eval", *run, "reasoning.budget=50", "out=alone")
    for shared, alone in zip(read_traces("sweep/1"), read_traces("alone"), strict=True):
        assert (shared.token_ids, shared.reply) == (alone.token_ids, "It is 7.")
        assert shared.reused_tokens == len(theatre.ids(theatre.opening)) + 50
    assert summary("alone")["reasoning_tags"] == [theatre.opening, theatre.closing]
    assert "reasoning.budget" in Path("sweep/cells.csv").read_text()
    cli("report", "runs=sweep", "out=page")
    assert '<tr class="baseline"><th>vanilla reasoning.budget=None' in (
        Path("page/report.html").read_text()
    )


def test_the_reply_is_graded_and_shown_apart_from_the_reasoning(cli, run, script, theatre):
    script({TURN: "<open>It may be \\boxed{1}.<close>The answer is 2."})
    Path("items.jsonl").write_text('{"question": "What is 1 + 1?", "answer": 2}')
    cli("eval", *run, "data=file", "data.path=items.jsonl", "out=run")
    cli("regrade", "runs=run", "out=again")
    assert [next(read_traces(name)).answer for name in ("run", "again")] == ["2", "2"]
    printed = cli("generate", run[0], "prompt=a", "out=said").out
    assert f"{theatre.closing}The answer is 2." in printed


@pytest.mark.parametrize("kind", ["special"])
def test_a_budget_that_no_trace_needed_is_pointed_out(cli, run, script):
    script({TURN: "It is 7."})
    assert "no trace reasoned" in cli("eval", *run, "data.limit=1", "reasoning.budget=9").err


@pytest.mark.parametrize("kind", ["special"])
def test_a_calibration_is_fitted_under_the_budget_and_remembers_it(cli, run, script):
    script(LINES)
    run += ["data.limit=1", "detector=length", "detector.delta=0.2", "auto_calibration.items=4"]
    cli("eval", *run, "-m", "calibration=auto", "reasoning.budget=20,40", "out=sweep")
    fitted = [json.loads(Path(f"sweep/{i}/calibration/calibration.json").read_text()) for i in "01"]
    assert [each["origin"]["thinking_budget"] for each in fitted] == [20, 40]
    assert fitted[1]["tau"] - fitted[0]["tau"] == pytest.approx(20, abs=0.01)
    warned = cli("eval", *run, "calibration=sweep/0/calibration", "out=other").err
    assert "thinking_budget was 20 and is 'none'" in warned


@pytest.mark.parametrize("kind", ["special"])
def test_a_study_has_the_budget_as_a_baseline(cli, run, script):
    script(LINES | {"<open>": words(120) + "<close>"})
    run += ["data.limit=2", "matched=false", "calibration.items=4", "detector.delta=0.2"]
    arm = "+arms.fitted={reasoning:{budget:calibrated}}"
    cli("study", *run, "calibration.healthy=finished", "reasoning.budget=30", arm, "out=study")
    rows = {row["name"]: row["reasoning_tokens"]["value"] for row in summary("study")["runs"]}
    assert (rows["fp32 vanilla"], rows["fp32 thinking_budget"]) == (120, 30)
    assert "budget: 121" in Path("study/runs/fp32/fitted/0/config.yaml").read_text()
