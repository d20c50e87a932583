"""Where reasoning opens and closes, for each kind of tags."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecusum_fast import UsageError, grade
from ecusum_fast.tasks.reasoning.blocks import Blocks
from ecusum_fast.tasks.reasoning.markup import Markup
from tests.puppets import KINDS, TURN, stage, words

TAGGED = [kind for kind in KINDS if kind != "none"]
LOOP = words(100) + "Round we go. " * 200
GUARD = {"control": "guard", "tau": 60.0, "max_new_tokens": 1500}


@pytest.mark.parametrize("kind", TAGGED)
@pytest.mark.parametrize("opens", [False, True])
def test_any_models_block_is_seen_and_closed(play, theatre, opens):
    assert theatre.decoder().vocabulary.markup().describe() == [theatre.opening, theatre.closing]
    lines = {TURN: "<open>", "<open>": LOOP, "<close>": "Here it is."}
    trace = play(lines, opens=opens, policy="guard", detector="redundancy", tau=60.0)
    assert [step.action for step in trace.interventions] == ["write_up"]
    assert (trace.reply, trace.finish_reason, trace.no_reply) == ("Here it is.", "eos", False)
    assert LOOP.startswith(trace.reasoning.removesuffix("\n")) and len(trace.reasoning) < 200
    assert trace.reasoning_tokens == len(trace.reasoning)


def test_reasoning_and_reply_are_told_apart(play, kind):
    trace = play({TURN: "<open>Is it \\boxed{1}? é<close>It is 2."})
    assert (trace.reasoning, trace.reply) == ("Is it \\boxed{1}? é", "It is 2.")
    assert trace.reasoning_tokens == len(trace.reasoning.encode())
    assert (trace.text == trace.reasoning + trace.reply) == (kind == "special")


def test_a_model_may_spell_its_special_tag_without_closing_the_block():
    theatre = stage("special")
    spelled = [token for letter in theatre.closing for token in theatre.ids(letter)]
    blocks = Blocks(Markup(theatre.tokenizer), [*theatre.ids("[THINK]a"), *spelled], 0, False)
    assert blocks.is_open() and blocks.spent == 1 + len(spelled)


@pytest.mark.parametrize("question", ["What is {} for?", "{}", "Explain:\n{}\n"])
def test_a_tag_in_the_question_opens_nothing(play, theatre, question):
    prompt = question.format(theatre.opening)
    trace = play({TURN: words(60)}, prompt, thinking_budget=5)
    assert (trace.reasoning, trace.reply, trace.interventions) == ("", words(60), [])


def test_only_the_assistants_last_turn_counts(theatre):
    vocabulary, said = theatre.decoder().vocabulary, theatre.opening + "hm"
    chat = [{"role": "user", "content": "a"}, {"role": "assistant", "content": said}]
    assert vocabulary.markup().leaves_open(vocabulary.encode_prompt(chat, None))
    assert not vocabulary.markup().leaves_open(vocabulary.encode_prompt([*chat, chat[0]], None))


@pytest.mark.parametrize("kind", ["harmony"])
def test_a_final_channel_without_reasoning_is_all_reply(play):
    trace = play({TURN: "<|channel|>final<|message|>Hello."}, thinking_budget=0)
    assert (trace.reasoning, trace.reply, trace.no_reply) == ("", "Hello.", False)


@pytest.mark.parametrize("kind", ["none"])
def test_the_user_may_name_the_tags(play, theatre):
    lines = {TURN: "BEGIN " + words(99), "END": "Done."}
    with pytest.raises(UsageError, match=r"reasoning\.tags"):
        play(lines, thinking_budget=4)
    trace = play(lines, thinking_budget=4, reasoning_tags=["BEGIN", "END"])
    assert (trace.reasoning, trace.reply) == (" " + words(3), "Done.")
    named = theatre.decoder(reasoning_tags=("BEGIN", "END"))
    assert named.generate("Say it.", thinking_budget=4)[0].text == trace.text


@pytest.mark.parametrize("kind", TAGGED)
def test_the_grader_reads_no_answer_into_unfinished_reasoning(theatre):
    thought = f"{theatre.opening}Perhaps \\boxed{{1}}."
    assert grade(f"{thought}{theatre.closing}The answer is 2.", 2)
    assert not grade(f"{thought}{theatre.closing}The answer is 2.", 1)


@pytest.mark.parametrize("kind", TAGGED)
@given(
    edits=st.lists(st.sampled_from(["<open>", "<close>", "x", "é ", 1, 3, 9]), max_size=14),
    opened=st.booleans(),
)
def test_backtracks_leave_what_a_fresh_reading_finds(kind, edits, opened):
    theatre = stage(kind)
    markup, tokens = theatre.decoder().vocabulary.markup(), []
    blocks, tags = Blocks(markup, tokens, 0, opened), {"<open>": 0, "<close>": 1}
    for edit in edits:
        if isinstance(edit, int):
            del tokens[max(0, len(tokens) - edit) :]
            blocks.rewind(len(tokens))
        else:
            tokens += theatre.ids(KINDS[kind][tags[edit]] if edit in tags else edit)
        fresh, text = Blocks(markup, list(tokens), 0, opened), markup.text(tokens)
        assert (blocks.spans, blocks.split(text)) == (fresh.spans, fresh.split(text))
        assert blocks.spent == sum(end - start for start, end in fresh.spans)


@pytest.mark.parametrize("kind", TAGGED)
@given(st.lists(st.text("xé< ", min_size=1).filter(str.strip), min_size=1, max_size=5))
def test_the_parts_are_what_was_written_between_the_tags(kind, stretches):
    theatre = stage(kind)
    markup, tags = theatre.decoder().vocabulary.markup(), KINDS[kind][:2]
    stretches = [text + "\n" for text in stretches]  # Inside a line, a tag is only mentioned.
    tokens = theatre.ids("".join(tags[i % 2] + text for i, text in enumerate(stretches)))
    parts = "".join(stretches[::2]), "".join(stretches[1::2])
    assert Blocks(markup, tokens, 0, False).split(markup.text(tokens)) == parts
