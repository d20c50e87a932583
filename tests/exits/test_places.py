"""Where probes are taken, and how an exit ends the trace."""

import pytest

from ecusum_fast import UsageError
from ecusum_fast.policies.exits.probe import read_box
from ecusum_fast.policies.exits.settings import CUE
from tests.puppets import TURN, words
from tests.reasoning.test_endings import BOXED, CODE, LOOP, TESTS

FIRST, SECOND = words(47), words(47, seed=1)
THOUGHT = f"{FIRST} Wait, {SECOND}\nHmm, yes."
LINES = {TURN: "<open>", "<open>": f"{THOUGHT}<close>", "<close>": "It is 7.", CUE: "{7}."}
SURE = {"exit": "probe", "exit_tau": -0.01, "exit_gap": 20}


def before_each_probe(theatre, trace):
    texts = (theatre.tokenizer.decode(trace.token_ids[: p.position]) for p in trace.probes)
    return [text.removeprefix(theatre.opening) for text in texts]


@pytest.mark.parametrize(("gap", "places"), [(20, [0, 1]), (70, [1]), (200, [])])
def test_a_place_is_before_a_hesitation_and_a_gap_after_the_last(play, theatre, gap, places):
    trace = play(LINES, exit="record", exit_gap=gap)
    expected = [FIRST, f"{FIRST} Wait, {SECOND}\n"]
    assert before_each_probe(theatre, trace) == [expected[place] for place in places]
    assert (trace.reasoning, trace.reply, trace.exit_position) == (THOUGHT, "It is 7.", None)
    assert all(probe.answer == "7" and -1e-9 < probe.confidence < 0 for probe in trace.probes)
    assert trace.generated_tokens == len(trace.token_ids) + len(places) * len(CUE + "{7}")


def test_there_is_none_inside_a_sentence_or_in_the_reply(play):
    lines = {"<open>": f"{FIRST} Do not Wait here.<close>", "<close>": THOUGHT}
    assert play(LINES | lines, exit="record", exit_gap=20).probes == []


def test_a_block_that_never_hesitates_is_probed_at_paragraphs(play, theatre):
    thought = f"{FIRST}\n\n{SECOND}\n\nSo.<close>"
    settings = {"lines": LINES | {"<open>": thought}, "exit": "record", "exit_gap": 20}
    assert before_each_probe(theatre, play(**settings)) == [f"{FIRST}\n\n{SECOND}\n\n"]
    assert len(play(**settings, exit_places="paragraph").probes) == 2
    assert play(**settings, exit_places="hesitation").probes == []


@pytest.mark.parametrize("kind", ["none"])
def test_a_model_without_tags_reasons_until_it_has_written_a_box(play):
    lines = {TURN: f"{FIRST}\n\n{SECOND} \\boxed{{7}}\n\n{FIRST}\n\nSo.", CUE: "{7}"}
    assert [p.position for p in play(lines, exit="record", exit_gap=20).probes] == [49]
    for ending in "answer", "write_up":
        assert play(lines, **SURE, exit_ending=ending).text == f"{FIRST}\n\n{CUE}{{7}}"


@pytest.mark.parametrize("kind", ["special", "pieces", "harmony"])
@pytest.mark.parametrize(
    ("ending", "reply", "reason"),
    [("answer", CUE.strip() + "{7}", "stop"), ("write_up", "It is 7.", "eos")],
)
def test_both_endings_close_the_reasoning_at_the_place(play, theatre, ending, reply, reason):
    trace = play(LINES, **SURE, exit_ending=ending)
    assert (trace.reasoning.strip(), trace.reply.strip()) == (FIRST, reply)
    assert trace.exit_position == len(theatre.ids(theatre.opening + FIRST))
    assert (trace.finish_reason, len(trace.probes)) == (reason, 1)


@pytest.mark.parametrize("box", ["{}", "{ }", "{7", "{" + "7" * 30 + "}", " no box"])
@pytest.mark.parametrize("kind", ["special"])
def test_an_empty_or_unclosed_box_never_exits(play, box):
    trace = play(LINES | {CUE: box}, **SURE | {"exit_tau": -1e9})
    assert [(p.answer, p.confidence) for p in trace.probes] == [(None, -float("inf"))] * 2
    assert (trace.exit_position, trace.reply) == (None, "It is 7.")


@pytest.mark.parametrize(
    ("written", "read"),
    [
        ("{\\frac{1}{2}}.", (True, "\\frac{1}{2}")),
        ("{\\frac{1}{2}", (False, None)),
        ("{\\{1\\}", (False, None)),
        (" {B}", (True, "B")),
        ("x{7}", (True, None)),
    ],
)
def test_a_box_closes_at_its_own_brace(written, read):
    assert read_box(CUE, written) == read


@pytest.mark.parametrize("kind", ["special"])
def test_the_baselines_exit_as_published(play):
    lines = LINES | {"<open>": "Wait".join([words(24)] * 6) + "<close>"}
    assert len(play(lines, exit="deer", exit_gap=20).probes) == 1
    assert len(play(lines, exit="dynasor", exit_gap=20).probes) == 3


def test_a_thinking_budget_comes_first_where_it_is_reached_first(play):
    trace = play(LINES, **SURE, thinking_budget=30)
    assert (trace.reasoning_tokens, trace.probes, trace.reply) == (30, [], "It is 7.")
    assert play(LINES, **SURE, thinking_budget=60).reasoning.strip() == FIRST


def test_commit_probes_where_a_box_is_asked_for_and_else_says_once_that_the_guard_is_alone(
    theatre, script, caplog
):
    script(LINES | {"<open>": THOUGHT + LOOP, "<close>": CODE})
    settings = {"control": "commit", "exit_tau": -0.01, "exit_gap": 20, "max_new_tokens": 2000}
    boxed, *others = theatre.decoder().generate([BOXED, TESTS, TESTS + "!"], **settings)
    assert boxed.exit_position and boxed.reply.endswith("\\boxed{7}")
    assert [(trace.probes, trace.reply) for trace in others] == [([], CODE)] * 2
    assert caplog.text.count("guard acts alone") == 1


@pytest.mark.parametrize("kind", ["special"])
@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"exit": "probe"}, "at least 49 calibration_prompts"),
        ({"exit": "prob"}, "probe"),
        ({"exit": "probe", "exit_delta": 1}, "delta"),
        ({"exit": "probe", "exit_tau": float("nan")}, "tau"),
        ({"exit": "record", "exit_gap": 0}, "gap"),
        ({"exit": "record", "exit_cue": "So:"}, "must end in"),
        ({"exit": "deer", "exit_ending": "stop"}, "write_up"),
    ],
)
def test_bad_settings_name_their_cause(play, settings, words):
    with pytest.raises(UsageError, match=words):
        play(LINES, **settings)
