"""What reaches the model of a chat, and how a forced close is spelled. The templates are ours."""

import pytest
from tokenizers import processors

from ecusum_fast import UsageError
from ecusum_fast.cli.doctor.random_model import byte_tokenizer
from ecusum_fast.tasks.reasoning.blocks import Blocks
from ecusum_fast.tasks.vocabulary import Vocabulary
from tests.puppets import TURN, Stage, perform, stage

# It writes a past thought between line breaks, and an empty one where the last turn has none.
LIKE_QWEN = (
    "{% for m in messages %}[{{ m.role }}]{% if m.role == 'assistant' and loop.last %}"
    "<think>\n{{ m.reasoning_content }}\n</think>\n\n{% endif %}{{ m.content }}[end]{% endfor %}"
    "{% if add_generation_prompt %}[assistant]{% endif %}"
)
# It keeps one system message, drops past thoughts, and opens a block itself.
LIKE_R1 = (
    "{{ (messages | selectattr('role', 'eq', 'system') | list or [{}])[-1].content }}"
    "{% for m in messages if m.role in ('user', 'assistant') %}"
    "[{{ m.role }}]{{ m.content.split('</think>')[-1] }}{% endfor %}"
    "{% if add_generation_prompt %}{{ '[assistant]<think>\\n' }}{% endif %}"
)
ASK = {"role": "user", "content": "Q"}


def prompt(template, *messages, **options):
    tokenizer = byte_tokenizer()
    tokenizer.chat_template = template
    return tokenizer.decode(Vocabulary(tokenizer, 999).encode_prompt([*messages], None, **options))


def said(role, content, **more):
    return {"role": role, "content": content, **more}


def test_a_developer_is_a_system_message_where_the_template_knows_none():
    assert prompt(LIKE_QWEN, said("developer", "D"), ASK).startswith("[system]D[end]")
    assert prompt(LIKE_R1, said("system", "S"), said("developer", "D"), ASK).startswith("S\n\nD[")
    knowing = "{# developer #}" + LIKE_QWEN
    assert prompt(knowing, said("developer", "D"), ASK).startswith("[developer]D")


def test_a_message_that_the_template_would_drop_is_refused():
    with pytest.raises(UsageError, match="drop message 2, whose role is 'tool'"):
        prompt(LIKE_R1, ASK, said("tool", "Q"), ASK)
    with pytest.raises(UsageError, match="drop 'tool_calls' of message 2"):
        prompt(LIKE_R1, ASK, said("assistant", "", tool_calls=[{"id": "1"}]), ASK)


@pytest.mark.parametrize("template", [LIKE_QWEN, LIKE_R1])
@pytest.mark.parametrize("turn", ["<think>\nLet me", "<think>\nSo.\n</think>\n\nIt is "])
def test_a_last_turn_with_a_thought_stands_as_it_was_written(template, turn):
    assert prompt(template, ASK, said("assistant", turn)).endswith("[assistant]" + turn)


def test_text_that_begins_with_a_bos_gets_no_second():
    tokenizer = byte_tokenizer(bos_token="<s>")
    bos = [("<s>", tokenizer.bos_token_id)]
    tokenizer.backend_tokenizer.post_processor = processors.TemplateProcessing("<s> $A", None, bos)
    vocabulary = Vocabulary(tokenizer, 999)
    for text in "<s>Hi", "Hi":
        assert tokenizer.decode(vocabulary.encode_prompt(text, chat=False)) == "<s>Hi"


def test_only_the_start_of_a_prompt_that_is_far_too_long_is_encoded():
    vocabulary = Vocabulary(byte_tokenizer(), 999, positions=50_000)
    assert 50_000 < len(vocabulary.encode_prompt("ab " * 1_400_000, None)) < 100_000
    assert len(vocabulary.encode_prompt("ab " * 16_000, None)) == 48_000


@pytest.mark.parametrize(
    "keywords",
    [
        {"thinking_budget": 9},
        {"policy": "terminate", "detector": "length", "tau": 9.5},
        {"exit": "probe", "exit_tau": -1, "exit_places": "token", "exit_gap": 10},
    ],
    ids=["budget", "policy", "exit"],
)
def test_every_forced_close_is_spelled_as_the_template_spells_it(monkeypatch, keywords):
    theatre = Stage("think")
    theatre.tokenizer.chat_template += (
        "{% if enable_thinking is false %}{{ '<think>\\n\\n</think>\\n' }}{% endif %}"
    )
    lines = {TURN: "<open>" + "abcdefghi" * 9, "\n<close>\n": "Seven.", "\\boxed": "{7}"}
    perform(monkeypatch, theatre.writer(lines))
    (trace,) = theatre.decoder().generate("Say it.", **keywords)
    assert trace.text == "<think>abcdefghi\n</think>\nSeven."
    assert trace.reasoning_tokens == 9 + ("thinking_budget" not in keywords)


def parts(kind, text):
    theatre = stage(kind)
    markup, tokens = theatre.decoder().vocabulary.markup(), theatre.ids(text)
    return Blocks(markup, tokens, 0, False).split(markup.text(tokens))


def test_a_tag_inside_a_line_of_the_reply_is_only_mentioned():
    mention = "The <seed:think> tag is old, and so is (<seed:think>)."
    assert parts("seed", mention) == ("", mention)
    assert parts("seed", f"<seed:think>a</seed:think>{mention}") == ("a", mention)
    assert parts("seed", "<seed:think>a</seed:think>b\n  <seed:think>c") == ("ac", "b\n  ")


@pytest.mark.parametrize("words", ["", " <|constrain|>json", "<|constrain|>shopping_list"])
def test_gpt_oss_s_heading_may_name_a_format(words):
    heading = f"<|channel|>final{words}<|message|>"
    thought = "<|channel|>analysis<|message|>Hm.<|end|><|start|>assistant"
    assert parts("harmony", thought + heading + "{}") == ("Hm.", "{}")
    assert parts("harmony", heading + "{}") == ("", "{}")
