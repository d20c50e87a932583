"""What real clients send, and what the official one gets back."""

import random

import openai
import pytest

from ecusum_fast import Decoder
from tests.puppets import TURN, perform, stage, words
from tests.reasoning.test_serving import ASK, ask, server, servers
from tests.serving.running import CHAT, TEXT

__all__ = ["server", "servers"]

THOUGHT, REPLY = "The Question: is easy.", "\n\nSeven.\n\nQuestion: and 8?"
LINES = {TURN: "<open>", "<open>": THOUGHT + "<close>", "<close>": REPLY}
one_kind = pytest.mark.parametrize("kind", ["special"])


@pytest.mark.parametrize("stop", ["Question:", "\n\n"])
def test_stop_strings_apply_to_a_chat_s_reply(play, stop):
    trace = play(LINES, stop=[stop])
    assert (trace.reasoning, trace.reply.strip(), trace.finish_reason) == (
        THOUGHT,
        "Seven.",
        "stop",
    )


def test_they_apply_to_all_of_raw_text_or_where_asked(play):
    assert play(LINES, stop="Question:", stop_in="all").reasoning == "The "
    raw = {"Go.": "<open>"} | LINES
    assert play(raw, "Go.", chat=False, stop="Question:").reasoning == "The "
    assert play(raw, "Go.", chat=False, stop="Question:", stop_in="reply").reasoning == THOUGHT


@one_kind
def test_an_exit_ends_with_a_box_only_where_one_is_asked_for(play):
    lines = {TURN: "<open>" + words(99), "<close>": '{"a": 7}', "\\boxed": "{7}"}
    probes = {"exit": "probe", "exit_tau": -1, "exit_places": "token", "exit_gap": 20}
    plain, boxed = (play(lines, q, **probes) for q in ("Output only JSON.", "Box your answer."))
    assert (plain.exit_position, plain.reply) == (20, '{"a": 7}')
    assert boxed.reply.endswith("\\boxed{7}")


@pytest.mark.parametrize("kind", ["none"])
def test_a_reply_without_reasoning_is_never_cut_for_a_box_unasked(play):
    probes = {"exit": "probe", "exit_tau": -1, "exit_places": "token", "exit_gap": 20}
    assert play({TURN: words(99), "\\boxed": "{7}"}, "Output only JSON.", **probes).text == words(
        99
    )


@one_kind
def test_a_request_may_set_every_key_of_the_exit(server, script):
    script({TURN: "<open>" + words(99), "So \\boxed": "{7}"})
    keys = {"gap": 30, "places": "token", "cue": " So \\boxed", "max_tokens": 5, "words": ["Hm"]}
    keys |= {"tau": -1, "statistic": "confidence", "prompts": "all", "ending": "answer"}
    choice = ask(server, exit="probe", **{f"exit_{key}": value for key, value in keys.items()})
    assert choice["ecusum"]["exit_position"] == 30
    assert choice["message"]["content"] == " So \\boxed{7}"
    assert "exit.gap" in ask(server, exit="deer", exit_gap=0)[1]["message"]
    assert ask(server, exit="deer", exit_delta=0.1)[1]["param"] == "exit_delta"


def prompt_of(server, **fields):
    body = {"messages": ASK, "max_tokens": 1, "return_token_ids": True} | fields
    status, reply = server.ask(CHAT, body)
    assert status == 200, reply
    return server.decoder.tokenizer.decode(reply["prompt_token_ids"])


@one_kind
def test_an_effort_turns_on_reasoning_that_is_off_by_default(server, script, monkeypatch):
    tokenizer = server.decoder.tokenizer
    template = tokenizer.chat_template + "{% if not enable_thinking %}off{% endif %}"
    monkeypatch.setattr(tokenizer, "chat_template", template)
    script(LINES)
    efforts = None, "none", "minimal", "high", "max"
    off = [prompt_of(server, reasoning_effort=e).endswith("off") for e in efforts]
    assert off == [True, True, False, False, False]


@one_kind
def test_the_fields_that_say_how_a_chat_ends(server, script):
    script(LINES)
    history = [*ASK, {"role": "assistant", "content": "It"}]
    for fields, ending in [
        ({}, TURN + "It"),
        ({"continue_final_message": True, "add_generation_prompt": False}, TURN + "It"),
        ({"continue_final_message": False, "add_generation_prompt": True}, "It" + TURN),
    ]:
        assert prompt_of(server, messages=history, **fields).endswith(ending)
    own = [*ASK, {"role": "assistant", "content": None, "reasoning": "Hm"}, *ASK]
    assert f"{TURN}\nuser" in prompt_of(server, messages=own)


@one_kind
def test_what_harnesses_send_is_served(server, script, caplog):
    script(LINES)
    vllm = {"length_penalty": 1.0, "spaces_between_special_tokens": True, "priority": 0}
    vllm |= {"add_special_tokens": False, "bad_words": [], "include_reasoning": True, "stop": []}
    vllm |= {"request_id": "r", "truncate_prompt_tokens": None, "chat_template_kwargs": {"mood": 1}}
    for _ in range(2):
        usage = server.ask(
            CHAT, {"messages": ASK, "max_tokens": 2, "max_completion_tokens": 9} | vllm
        )
        assert usage[1]["usage"]["completion_tokens"] == 9
    assert caplog.text.count("mood has no effect") == 1
    assert usage[1]["usage"]["completion_tokens_details"] == {"reasoning_tokens": 8}
    options = {"include_obfuscation": False, "include_usage": True}
    stream = server.send(CHAT, {"messages": ASK, "stream": True, "stream_options": options})
    assert f'"reasoning_tokens": {len(THOUGHT)}'.encode() in stream.getresponse().read()


@one_kind
def test_offsets_point_at_their_tokens(server, script, theatre, monkeypatch):
    monkeypatch.setattr("ecusum_fast.serving.service.STREAM_SECONDS", 0)
    script({"Z": "", "[THINK]b": words(60) + " é STOP more"})
    asked = {"prompt": "Z[THINK]b", "echo": True, "logprobs": 0, "stop": ["STOP", "unseen-text"]}
    with openai.OpenAI(base_url=server.url, api_key="none", max_retries=0) as client:
        (whole,) = client.completions.create(model="tiny", **asked).choices
        chunks = [
            c.choices[0] for c in client.completions.create(model="tiny", stream=True, **asked)
        ]
    offsets = whole.logprobs.text_offset
    assert len(chunks) > 5 and [o for c in chunks for o in c.logprobs.text_offset] == offsets
    for token, offset in zip(whole.logprobs.tokens, offsets, strict=True):
        spelled = "é" if token.startswith("bytes:") else token
        assert (whole.text + "STOP").startswith(spelled, offset)


@one_kind
def test_a_blank_prompt_and_one_that_ends_inside_a_character(server, theatre, monkeypatch):
    ids = theatre.ids("\n😀!<eos>")
    perform(monkeypatch, lambda context: {ids[len(context)]: 0.0})
    assert server.ask(TEXT, {"prompt": "\n"})[1]["choices"][0]["text"] == "😀!"
    asked = {"prompt": ids[:3], "echo": True, "return_token_ids": True}
    (choice,) = server.ask(TEXT, asked)[1]["choices"]
    assert (choice["text"], choice["prompt_token_ids"], choice["token_ids"]) == (
        "\n😀!",
        ids[:3],
        ids[3:],
    )


@one_kind
def test_the_routes_that_vllm_has(server, script, theatre):
    script(LINES)
    counted = server.ask("/tokenize", {"prompt": "a[THINK]"})[1]
    assert (counted["tokens"], counted["count"]) == (theatre.ids("a[THINK]"), 2)
    assert server.ask("/detokenize", {"tokens": counted["tokens"]})[1] == {"prompt": "a[THINK]"}
    chat = server.ask("/tokenize", {"messages": ASK})[1]["tokens"]
    assert theatre.tokenizer.decode(chat) == prompt_of(server)
    assert server.ask("/v1/models/tiny")[1] == server.ask("/v1/models")[1]["data"][0]
    refused = ("/v1/models/a/b", None), ("/tokenize", {}), ("/detokenize", {"tokens": [999]})
    assert [server.ask(*request)[0] for request in refused] == [404, 400, 400]

    def generated():
        page = server.send("/metrics").getresponse().read().decode()
        return float(page.split('vllm:generation_tokens_total{model_name="tiny"} ')[1].split()[0])

    before, usage = generated(), server.ask(CHAT, {"messages": ASK})[1]["usage"]
    assert generated() - before == usage["completion_tokens"] > 0


def test_a_token_limit_is_bounded_by_the_context_alone(tmp_path):
    from tests.helpers import tiny_model
    from tests.serving.running import in_this_process

    tiny_model(max_position_embeddings=100_000).save_pretrained(tmp_path)
    stage("none").tokenizer.save_pretrained(tmp_path)
    with in_this_process(tmp_path, engine={"kv_tokens": 100_000}) as running:
        asked = {"prompt": "a", "max_tokens": 81_920, "stop_token_ids": list(range(256))}
        assert running.ask(TEXT, asked)[0] == 200
    assert Decoder(tmp_path).vocabulary.may_be_cut(range(101_000))


BITS = [
    "<open>",
    "<close>",
    "<open>",
    "<close>",
    "\n",
    "\n\n",
    " ",
    "é",
    "😀",
    "so.",
    "Q:",
    "<",
    "a",
]


@pytest.mark.parametrize("kind", ["special", "pieces", "think", "gemma", "harmony"])
def test_a_stream_has_the_text_of_the_whole_reply(server, theatre, kind, monkeypatch):
    monkeypatch.setattr("ecusum_fast.serving.service.STREAM_SECONDS", 0)
    draw, streamed = random.Random(kind), 0
    bits = BITS + ["<|end|><|start|>assistant<|channel|>final json<|message|>"] * (
        kind == "harmony"
    )

    def text(count):
        written = "".join(draw.choices(bits, k=count))
        return written.replace("<open>", theatre.opening).replace("<close>", theatre.closing)

    with openai.OpenAI(base_url=server.url, api_key="none", max_retries=0) as client:
        for _ in range(100):
            ids, start = theatre.ids(text(draw.randrange(40)) + "<eos>"), []

            def write(context, ids=ids, start=start):
                start[:] = start or [len(context)]
                return {ids[min(len(context) - start[0], len(ids) - 1)]: 0.0}

            perform(monkeypatch, write)
            stops = [text(draw.randrange(1, 3)) for _ in range(draw.choice([0, 0, 1, 2]))]
            asked = {"model": "tiny", "stop": stops, "max_tokens": draw.choice([3, 30, 400, 400])}
            asked["extra_body"] = {"skip_special_tokens": draw.random() < 0.7}
            prompt = "Go" + text(draw.randrange(3))
            if draw.random() < 0.5:
                asked |= {"prompt": prompt, "echo": draw.random() < 0.3}
                (whole,) = client.completions.create(**asked).choices
                chunks = [c.choices[0] for c in client.completions.create(stream=True, **asked)]
                assert "".join(chunk.text for chunk in chunks) == whole.text, asked
            else:
                opens = {"opens": draw.random() < 0.5}
                asked["extra_body"] |= {"chat_template_kwargs": opens}
                asked["messages"] = [{"role": "user", "content": prompt}]
                create = client.chat.completions.create
                (whole,) = create(**asked).choices
                chunks = [chunk.choices[0] for chunk in create(stream=True, **asked)]
                for part in "content", "reasoning":
                    pieces = (getattr(chunk.delta, part, None) or "" for chunk in chunks)
                    assert "".join(pieces) == (getattr(whole.message, part) or ""), asked
            assert chunks[-1].finish_reason == whole.finish_reason
            streamed += len(chunks) > 3
    assert streamed >= 5  # These came in many pieces.
