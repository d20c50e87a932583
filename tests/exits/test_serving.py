import openai
import pytest

from tests.exits.test_places import FIRST, LINES, THOUGHT
from tests.reasoning.test_serving import ASK, ask, server, servers

__all__ = ["server", "servers"]

LONG = LINES | {"<open>": f"{FIRST} " * 3 + f"{THOUGHT}<close>"}
SURE = {"policy": "vanilla", "exit": "probe", "exit_tau": -0.01}


@pytest.mark.parametrize(("ending", "reply"), [("answer", "\\boxed{7}"), ("write_up", "It is 7.")])
def test_a_stream_that_exits_takes_nothing_back(server, script, monkeypatch, ending, reply):
    monkeypatch.setattr("ecusum_fast.serving.service.STREAM_SECONDS", 0)
    script(LONG)
    fields = SURE | {"exit_ending": ending}
    with openai.OpenAI(base_url=server.url, api_key="none", max_retries=0) as client:
        stream = client.chat.completions.create(
            model="tiny", messages=ASK, stream=True, extra_body=fields
        )
        deltas = [chunk.choices[0].delta.model_dump() for chunk in stream]
    whole = ask(server, **fields)
    for part in "reasoning", "content":
        assert "".join(delta.get(part) or "" for delta in deltas) == whole["message"][part]
    assert whole["message"]["content"].endswith(reply) and whole["finish_reason"] == "stop"
    assert "Wait" not in whole["message"]["reasoning"] and len(deltas) > 10
    (probe,) = whole["ecusum"]["probes"]
    assert (probe["answer"], probe["position"]) == ("7", whole["ecusum"]["exit_position"])


@pytest.mark.parametrize("kind", ["special"])
def test_an_exit_without_a_threshold_is_refused(server):
    for fields, field in ({"exit": "probe"}, "exit"), ({"exit_tau": -1}, "exit_tau"):
        status, error = ask(server, **fields)
        assert (status, error["param"]) == (400, field)
