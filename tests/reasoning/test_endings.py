"""What the guard does to tasks that ask for no box, and to replies."""

import pytest

from tests.puppets import TURN, words

TESTS = "Write unit tests for a function add(a, b): twelve separate test methods."
BOXED = "What is 3 + 4? Put your final answer within \\boxed{}."
GUARD = {"policy": "guard", "detector": "redundancy", "tau": 60.0, "max_new_tokens": 2000}
LOOP = words(100) + "Round we go. " * 300
CODE = "".join(
    f"    def test_add_{n}(self):\n        self.assertEqual(add({n}, {n}), {2 * n})\n\n"
    for n in range(12)
)
TABLE = "".join(f"| {n} | not measured | not measured |\n" for n in range(40))
LINES = {TURN: "<open>", "<open>": LOOP, "<close>": CODE, "is \\boxed{": "7}. And so on."}


def actions(trace):
    return [step.action for step in trace.interventions]


def test_the_reasoning_closes_and_the_reply_is_written_in_full(play):
    trace = play(LINES, TESTS, **GUARD)
    assert (actions(trace), trace.reply, trace.finish_reason) == (["write_up"], CODE, "eos")
    assert "boxed" not in trace.text


@pytest.mark.parametrize(
    ("prompt", "settings", "action"),
    [
        (BOXED, {}, "terminate"),
        (TESTS, {"ending": "answer"}, "terminate"),
        (TESTS, {"cue": "\n\nIt is \\boxed{"}, "terminate"),
        (BOXED, {"ending": "write_up"}, "write_up"),
    ],
)
def test_a_box_is_asked_for_by_the_prompt_or_by_a_setting(play, prompt, settings, action):
    trace = play(LINES, prompt, **GUARD, **settings)
    assert actions(trace) == [action]
    assert trace.reply.endswith("\\boxed{7}") == (action == "terminate")


def test_a_box_in_an_earlier_turn_asks_for_nothing(play):
    said = BOXED, "\\boxed{7}", TESTS
    chat = [{"role": ("user", "assistant")[i % 2], "content": text} for i, text in enumerate(said)]
    assert play(LINES, chat, **GUARD).reply == CODE


@pytest.mark.parametrize("reply", [CODE, TABLE, words(600) * 2], ids=["code", "table", "twice"])
@pytest.mark.parametrize(
    ("thought", "prompt"), [("", TESTS), ("<open>Hm.<close>", TESTS), ("<open>Hm.<close>", BOXED)]
)
def test_a_reply_that_is_only_regular_is_never_cut(play, reply, thought, prompt):
    trace = play({TURN: thought + reply}, prompt, **GUARD)
    assert trace.alarms and not trace.interventions
    assert (trace.reply, trace.finish_reason) == (reply, "eos")


@pytest.mark.parametrize("thought", ["", "<open>Hm.<close>"])
def test_a_reply_that_loops_still_ends(play, thought):
    trace = play({TURN: thought + LOOP}, TESTS, **GUARD)
    assert (actions(trace), trace.finish_reason) == (["end_loop"], "alarm")
    assert trace.reply.startswith(words(100) + "Round we go.") and len(trace.reply) < 200
    assert trace.generated_tokens < 750


def test_a_loop_after_a_write_up_ends_too(play):
    trace = play(LINES | {"<close>": LOOP}, TESTS, **GUARD)
    assert (actions(trace), trace.finish_reason) == (["write_up", "end_loop"], "alarm")


def test_a_reply_that_loops_gets_the_box_that_was_asked_for(play):
    trace = play(LINES | {"<open>": "Hm.<close>", "<close>": LOOP}, BOXED, **GUARD)
    assert actions(trace) == ["terminate"] and trace.reply.endswith("\\boxed{7}")


def test_a_block_that_is_opened_again_is_closed_again(play):
    trace = play(LINES | {"<close>": ["So.<open>", "Done."]}, TESTS, **GUARD)
    assert (actions(trace), trace.reply) == (["write_up"] * 2, "So.Done.")


def test_room_is_kept_for_the_reply(play):
    lines = LINES | {"<open>": words(3000), "<close>": words(200, seed=1)}
    trace = play(lines, TESTS, **GUARD | {"max_new_tokens": 1000})
    assert (trace.reply, trace.finish_reason) == (words(200, seed=1), "eos")
    assert 680 < trace.reasoning_tokens <= 750


def test_an_eos_inside_the_block_is_no_reply_and_a_guard_asks_for_one(play):
    lines = LINES | {"<open>": "Well, then."}
    alone = play(lines, TESTS)
    assert (alone.finish_reason, alone.reply, alone.no_reply) == ("eos", "", True)
    guarded = play(lines, TESTS, **GUARD)
    assert (guarded.reasoning, guarded.reply, guarded.no_reply) == ("Well, then.\n", CODE, False)
    assert play(lines, BOXED, **GUARD).reply.endswith("\\boxed{7}")
