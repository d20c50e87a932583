"""The real `openai` client against the server, and `Decoder.generate` as the yardstick."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openai
import pytest

from ecusum_fast.monitor.detectors import BUILT_IN as ALL_DETECTORS
from ecusum_fast.policies import BUILT_IN as ALL_POLICIES
from tests.serving.running import CHAT, TEXT

POLICIES = [name for name in ALL_POLICIES if name not in ("rescue", "mgtb")] + ["mgtb"]
DETECTORS = [name for name, detector in ALL_DETECTORS.items() if not detector.objection]
ASK = [{"role": "user", "content": "ab. cd"}]


@pytest.fixture
def client(server):
    with openai.OpenAI(base_url=server.url, api_key="none", max_retries=0) as client:
        yield client


def test_a_chat_completion(client, alone):
    assert [model.id for model in client.models.list()] == ["tiny"]
    reply = client.chat.completions.create(
        model="tiny", messages=ASK, n=3, seed=5, max_completion_tokens=300, extra_body={"mu0": 0.1}
    )
    traces = alone.generate([ASK], n=3, seed=5, max_new_tokens=300, mu0=0.1)
    assert len({trace.text for trace in traces}) == 3 and any(t.interventions for t in traces)
    for index, (choice, trace) in enumerate(zip(reply.choices, traces, strict=True)):
        assert (choice.index, choice.message.content) == (index, trace.text)
        assert choice.finish_reason == {"eos": "stop", "length": "length"}[trace.finish_reason]
        assert (choice.ecusum["alarms"], choice.ecusum["cost"]) == (
            trace.alarms,
            trace.generated_tokens,
        )
        dropped = sum(step["dropped"] for step in choice.ecusum["interventions"])
        assert dropped == trace.generated_tokens - len(trace.token_ids)
    prompt, kept = len("u: ab. cd\na: "), sum(len(trace.token_ids) for trace in traces)
    usage = reply.usage
    assert (usage.prompt_tokens, usage.completion_tokens) == (prompt, kept)
    assert usage.total_tokens == prompt + kept


@pytest.mark.parametrize("prompt", ["ab", ["ab", "c d"], [64, 65], [[64, 65], [66]]])
def test_text_completions_of_each_kind_of_prompt(client, alone, prompt):
    reply = client.completions.create(
        model="tiny", prompt=prompt, n=2, seed=1, max_tokens=40, stop=["dd", "\n"]
    )
    listed = [prompt] if isinstance(prompt[0], int) else prompt
    traces = alone.generate(listed, n=2, seed=1, max_new_tokens=40, stop=["dd", "\n"], chat=False)
    assert [choice.text for choice in reply.choices] == [trace.text for trace in traces]
    assert "stop" in {choice.ecusum["finish_reason"] for choice in reply.choices}


def test_an_unseeded_request_gets_new_noise_and_says_which(client):
    def complete(**seed):
        asked = {"max_tokens": 60, "temperature": 2, "extra_body": {"ignore_eos": True}}
        return client.completions.create(model="tiny", prompt="a", **asked, **seed).choices[0]

    first = complete()
    assert complete().text != first.text == complete(seed=first.ecusum["seed"]).text


def test_a_seeded_request_is_the_same_alone_and_among_63_with_other_settings(server, alone):
    pick, bodies = np.random.default_rng(0).choice, []
    for seed in range(64):
        body = {"prompt": "abcd. "[: 1 + seed % 6], "seed": seed, "ignore_eos": True}
        body |= {"temperature": float(pick([0, 0.4, 1.2])), "min_p": float(pick([0, 0.1]))}
        body |= {"top_p": float(pick([1, 0.9])), "top_k": int(pick([0, 4]))}
        body |= {"presence_penalty": float(pick([0, 1])), "stop": ["dcbadcba"][: seed % 2]}
        policy = POLICIES[seed % 10 if seed < 60 else -1]
        body |= {"policy": policy, "detector": DETECTORS[seed % 9]}
        body |= {"mu0": float(pick([0.05, 0.3])), "lambda": 0.9, "tau": float(pick([1, 3]))}
        bodies.append(body | {"max_tokens": int(pick(range(100, 200)))})

    def text(body):
        return server.ask(TEXT, body)[1]["choices"][0]["text"]

    server.service._inbox.put(lambda: server.wait_for(64))  # The engine waits until all are there.
    with ThreadPoolExecutor(64) as pool:
        together = list(pool.map(text, bodies))
    assert together == list(map(text, bodies))
    intervened = set()
    for body, served in zip(bodies, together, strict=True):
        renamed = {"max_new_tokens": body.pop("max_tokens"), "lambda_": body.pop("lambda")}
        (trace,) = alone.generate(body.pop("prompt"), chat=False, **renamed, **body)
        assert served == trace.text
        intervened |= {body["policy"]} if trace.interventions else set()
    assert intervened >= set(POLICIES) - {"vanilla", "early_exit"}


@pytest.mark.parametrize(
    "asked", [{"policy": "rescue"}, {"detector": "mgtb"}, {"detector": "random"}]
)
def test_what_needs_more_than_a_request_gives_is_refused(server, asked):
    status, reply = server.ask(TEXT, {"prompt": "a"} | asked)
    assert (status, reply["error"]["param"]) == (400, *asked)


@pytest.mark.parametrize("policy", POLICIES)
def test_streamed_pieces_join_to_the_whole_reply(client, policy, monkeypatch):
    monkeypatch.setattr("ecusum_fast.serving.service.STREAM_SECONDS", 0)
    own = {"policy": policy, "mu0": 0.5, "tau": 22, "ignore_eos": True}
    own["chat_template_kwargs"] = {"thinking": True}
    asked = {"model": "tiny", "messages": ASK, "n": 2, "seed": 2, "max_tokens": 900}
    whole = client.chat.completions.create(**asked, extra_body=own)
    *chunks, last = client.chat.completions.create(
        **asked, extra_body=own, stream=True, stream_options={"include_usage": True}
    )
    assert (last.choices, last.usage) == ([], whole.usage)
    for choice in whole.choices:
        mine = [c for chunk in chunks for c in chunk.choices if c.index == choice.index]
        for part in "content", "reasoning", "reasoning_content":
            joined = "".join(getattr(c.delta, part, None) or "" for c in mine)
            assert joined == (getattr(choice.message, part) or "")
        assert [c.finish_reason for c in mine] == [None] * (len(mine) - 1) + [choice.finish_reason]
        assert mine[0].delta.role == "assistant" and mine[-1].ecusum == choice.ecusum
        assert bool(choice.ecusum["interventions"]) == (policy not in ("vanilla", "early_exit"))
        assert (choice.message.content is None) == (policy not in ("terminate", "guard"))
        assert len(mine) > 5 or policy == "restart"


def test_a_streamed_text_never_shows_the_start_of_its_stop_string(client, monkeypatch):
    monkeypatch.setattr("ecusum_fast.serving.service.STREAM_SECONDS", 0)
    asked = {"model": "tiny", "prompt": "a", "seed": 3, "max_tokens": 200, "temperature": 1.5}
    asked["extra_body"] = {"policy": "vanilla", "ignore_eos": True}
    text = client.completions.create(**asked).choices[0].text
    stop = text[120:140]
    pieces = [c.choices[0].text for c in client.completions.create(**asked, stop=stop, stream=True)]
    assert "".join(pieces) == text[: text.index(stop)] and len(pieces) > 5


def test_the_reasoning_is_split_from_the_answer(server, alone):
    own = {"policy": "terminate", "ending": "answer", "mu0": 0.1, "seed": 0, "ignore_eos": True}
    body = {"messages": ASK, "max_tokens": 300, "chat_template_kwargs": {"thinking": True}, **own}
    message = server.ask(CHAT, body)[1]["choices"][0]["message"]
    (trace,) = alone.generate([ASK], max_new_tokens=300, template_args={"thinking": True}, **own)
    assert f"{message['reasoning']}</think>{message['content']}" == trace.text
    assert message["content"].startswith("\n\nThe final answer")

    about = [{"role": "user", "content": "What is <think>"}]
    message = server.ask(CHAT, {"messages": about, "max_tokens": 5})[1]["choices"][0]["message"]
    assert message["reasoning"] is None and message["content"] is not None


def test_the_client_raises_its_own_errors(client):
    with pytest.raises(openai.NotFoundError, match="has the model 'tiny'"):
        client.completions.create(model="other", prompt="a")
    with pytest.raises(openai.BadRequestError) as refused:
        client.chat.completions.create(model="tiny", messages=ASK, logit_bias={"1": 2})
    assert (refused.value.param, refused.value.code) == ("logit_bias", "unsupported_parameter")
