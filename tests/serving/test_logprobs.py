import json
import logging
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from openai import OpenAI

from ecusum_fast.cli.doctor.random_model import byte_tokenizer
from tests.engine.test_scoring import plain_logprobs
from tests.helpers import LETTERS, random_prompts, repetitive_model
from tests.serving.conftest import TEMPLATE
from tests.serving.running import CHAT, TEXT, in_this_process

ASK = [{"role": "user", "content": "Why?"}]
JUMPY = {"mu0": 0.02, "tau": 0.3, "seed": 1, "ignore_eos": True}


@pytest.fixture(scope="module")
def model():
    return repetitive_model(max_position_embeddings=4096)


def choice(server, route, **body):
    status, reply = server.ask(route, body)
    assert status == 200, reply
    return reply["choices"][0]


@pytest.mark.parametrize("new", [0, 1, 5])
def test_echo_gives_the_model_s_own_log_probabilities_of_the_prompt(server, alone, model, new):
    prompt, options = "ab cd é.\nab cd" * 3, {"temperature": 0, "ignore_eos": True}
    found = choice(server, TEXT, prompt=prompt, echo=True, logprobs=2, max_tokens=new, **options)
    (trace,) = alone.generate(prompt, chat=False, max_new_tokens=5, **options)
    ids, listed = trace.prompt_ids + trace.token_ids[:new], found["logprobs"]
    log_p = plain_logprobs(model, ids[:1], ids[1:])
    assert found["text"] == alone.vocabulary.decode(ids) and found["finish_reason"] == "length"
    assert listed["token_logprobs"][0] is listed["top_logprobs"][0] is None
    own = log_p[range(len(log_p)), ids[1:]]
    np.testing.assert_allclose(listed["token_logprobs"][1:], own, atol=1e-4)
    for token, top, row in zip(
        listed["tokens"][1:], listed["top_logprobs"][1:], log_p, strict=True
    ):
        assert token in top and [*top.values()][:2] == pytest.approx(np.sort(row)[:-3:-1], abs=1e-4)
    assert listed["tokens"][5:9] == [" ", "bytes:\\xc3", "bytes:\\xa9", "."]
    assert listed["text_offset"][5:9] == [5, 6, 6, 7]


def test_echo_alone_and_a_prompt_of_one_token(server):
    found = choice(server, TEXT, prompt=LETTERS[:3], echo=True, max_tokens=0)
    assert (found["text"], found["logprobs"]) == ("abc", None)
    found = choice(server, TEXT, prompt="a", echo=True, max_tokens=0, logprobs=0)
    assert (found["logprobs"]["tokens"], found["logprobs"]["token_logprobs"]) == (["a"], [None])


def test_scoring_and_decoding_share_a_batch_and_a_pool_too_small_for_both(
    chat_folder, alone, model
):
    prompts, options = (
        random_prompts(90, 33, 64, 70),
        {"max_tokens": 150, "policy": "vanilla", **JUMPY},
    )
    bodies = [{"prompt": p, "echo": True, "logprobs": 0, "max_tokens": 0} for p in prompts * 3]
    bodies[::4] = [{"prompt": prompts[0], **options}] * 3
    engine = {"kv_tokens": 320, "prefill_tokens": 7}
    with in_this_process(chat_folder, engine=engine) as server, ThreadPoolExecutor(12) as pool:
        found = list(pool.map(lambda body: choice(server, TEXT, **body), bodies))
    (trace,) = alone.generate(prompts[:1], "vanilla", max_new_tokens=150, seed=1, ignore_eos=True)
    for body, reply in zip(bodies, found, strict=True):
        if ids := body.get("echo") and body["prompt"]:
            own = plain_logprobs(model, ids[:1], ids[1:])[range(len(ids) - 1), ids[1:]]
            np.testing.assert_allclose(reply["logprobs"]["token_logprobs"][1:], own, atol=1e-4)
        else:
            assert reply["text"] == trace.text and reply["logprobs"] is None


def test_a_chat_s_log_probabilities_are_the_trace_s_whole_or_streamed(server, alone):
    penalties = {"repetition_penalty": 1.1, "frequency_penalty": 0.01}
    (trace,) = alone.generate(ASK, max_new_tokens=1500, logprobs=3, **JUMPY, **penalties)
    client, extra = OpenAI(base_url=server.url, api_key="none"), JUMPY | penalties
    asked = {"model": "tiny", "messages": ASK, "max_tokens": 1500, "extra_body": extra}
    asked |= {"logprobs": True, "top_logprobs": 3}
    whole = client.chat.completions.create(**asked).choices[0].logprobs.content
    spelled = b"".join(bytes(entry.bytes) for entry in whole).decode(errors="replace")
    assert spelled == alone.vocabulary.decode(trace.token_ids, special=True)
    assert [entry.logprob for entry in whole] == pytest.approx(trace.plain_logprob, abs=1e-5)
    assert [len(entry.top_logprobs) for entry in whole] == np.where(trace.forced, 1, 3).tolist()
    assert trace.forced.any()
    chunks = [c.choices[0].logprobs for c in client.chat.completions.create(**asked, stream=True)]
    assert [entry for chunk in chunks if chunk for entry in chunk.content] == whole


def test_a_stream_echoes_its_prompt_once(server):
    body = {"prompt": "abc", "echo": True, "logprobs": 1, "max_tokens": 1500, "top_k": 3, **JUMPY}
    whole = choice(server, TEXT, **body)
    lines = server.send(TEXT, body | {"stream": True}).getresponse().read().decode().splitlines()
    chunks = [json.loads(line[6:])["choices"][0] for line in lines if line.startswith("data: {")]
    assert "".join(chunk["text"] for chunk in chunks) == whole["text"]
    for name, values in whole["logprobs"].items():
        assert [value for chunk in chunks for value in chunk["logprobs"][name]] == values


def test_a_stream_that_only_scores_a_long_prompt(server, monkeypatch):
    monkeypatch.setattr("ecusum_fast.serving.service.STREAM_SECONDS", 0)
    body = {"prompt": "abc" * 500, "echo": True, "logprobs": 0, "max_tokens": 0, "stream": True}
    first, *_ = server.send(TEXT, body).getresponse().read().decode().splitlines()
    assert len(json.loads(first[6:])["choices"][0]["logprobs"]["token_logprobs"]) == 1500


def test_special_tokens_and_stop_tokens(tmp_path):
    tokenizer = byte_tokenizer(eos_token="<eos>")
    tokenizer.add_special_tokens({"additional_special_tokens": ["b"]})
    tokenizer.chat_template = TEMPLATE
    tokenizer.save_pretrained(tmp_path), repetitive_model().save_pretrained(tmp_path)
    body = {
        "prompt": "a",
        "max_tokens": 200,
        "seed": 0,
        "temperature": 1.5,
        "top_k": 4,
        "ignore_eos": True,
    }
    body["policy"] = "vanilla"
    with in_this_process(tmp_path) as server:
        skipped, shown = (
            choice(server, TEXT, **body, skip_special_tokens=x) for x in (True, False)
        )
        stopped = choice(server, TEXT, **body, skip_special_tokens=False, stop_token_ids=[65])
        chat = choice(
            server,
            CHAT,
            messages=ASK,
            skip_special_tokens=False,
            **{k: body[k] for k in list(body)[1:]},
        )
    assert "b" in shown["text"] and shown["text"].replace("b", "") == skipped["text"]
    assert (stopped["text"], stopped["finish_reason"]) == (shown["text"].partition("b")[0], "stop")
    assert "b" in chat["message"]["content"] and "<eos>" not in chat["message"]["content"]


@pytest.mark.parametrize(
    ("route", "body", "cause"),
    [
        (TEXT, {"max_tokens": 0}, "only in a completion with echo"),
        (TEXT, {"logprobs": 21}, "less than or equal to 20"),
        (TEXT, {"logprobs": True}, "the number of likeliest tokens"),
        (TEXT, {"repetition_penalty": 0}, "repetition_penalty"),
        (TEXT, {"stop_token_ids": [257]}, "token ids run from 0 to 256"),
        (TEXT, {"stop_token_ids": [-1]}, "stop_token_ids"),
        (TEXT, {"prompt": "a" * 4097, "echo": True, "max_tokens": 0}, "maximum context length"),
        (CHAT, {"top_logprobs": 2}, "needs logprobs=true"),
        (CHAT, {"echo": True}, "'echo' cannot be honoured"),
    ],
)
def test_mistakes(server, route, body, cause):
    status, reply = server.ask(
        route, ({"messages": ASK} if route == CHAT else {"prompt": "a"}) | body
    )
    assert status == 400 and cause in reply["error"]["message"]
    assert server.wait_for(0)["pages_held"] == 0


def test_a_repeated_seed_gives_equal_samples_and_one_warning(chat_folder, caplog):
    def warnings():
        return sum("same seed" in r.message for r in caplog.records if r.levelno == logging.WARNING)

    body = {"prompt": "a", "max_tokens": 40, "ignore_eos": True, "temperature": 2}
    with in_this_process(chat_folder) as server:
        harmless = [{"seed": None}] * 2 + [{"seed": 1, "temperature": 0}] * 2 + [{"seed": 2}]
        texts = [choice(server, TEXT, **body | changes)["text"] for changes in harmless]
        assert texts[0] != texts[1] and not warnings()
        assert {choice(server, TEXT, **body, seed=2)["text"] for _ in range(3)} == {texts[-1]}
    assert warnings() == 1
