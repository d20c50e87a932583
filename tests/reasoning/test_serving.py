import openai
import pytest

from ecusum_fast.monitor.detectors import Redundancy
from ecusum_fast.policies import BUILT_IN
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.serving.text import PartsStream
from ecusum_fast.settings import Reasoning, Sampling
from tests.puppets import TURN, stage, words
from tests.reasoning.test_endings import BOXED, CODE, LINES, LOOP, TESTS
from tests.serving.running import CHAT, in_this_process

ASK = [{"role": "user", "content": TESTS}]
GUARD = {"policy": "guard", "detector": "redundancy", "tau": 60.0}
SHORT = LINES | {"<open>": words(300) + "<close>", "<close>": "It is 7."}


@pytest.fixture(scope="module")
def servers(tmp_path_factory, request):
    running = {}

    def of(kind):
        if kind not in running:
            context = in_this_process(stage(kind).save(tmp_path_factory.mktemp(kind)))
            running[kind] = context.__enter__()
            request.addfinalizer(lambda: context.__exit__(None, None, None))
        return running[kind]

    return of


@pytest.fixture
def server(servers, kind):
    return servers(kind)


def ask(server, **fields):
    status, body = server.ask(CHAT, {"messages": ASK, "policy": "vanilla"} | fields)
    return body["choices"][0] if status == 200 else (status, body["error"])


def test_the_reasoning_is_not_served_as_the_reply(server, script):
    script(SHORT)
    choice = ask(server)
    assert choice["message"]["content"] == "It is 7."
    assert choice["message"]["reasoning"] == choice["message"]["reasoning_content"] == words(300)
    assert (choice["ecusum"]["reasoning_tokens"], choice["ecusum"]["no_reply"]) == (300, False)


def test_an_eos_inside_the_block_says_that_no_reply_came(server, script):
    script(LINES | {"<open>": "Well."})
    choice = ask(server)
    assert (choice["message"]["content"], choice["finish_reason"]) == (None, "stop")
    assert choice["ecusum"]["no_reply"]
    assert ask(server, **GUARD)["message"]["content"] == CODE


@pytest.mark.parametrize(
    ("fields", "tokens"),
    [
        ({"thinking_token_budget": 17}, 17),
        ({"thinking_token_budget": -1, "reasoning_effort": "none"}, 300),
        ({"reasoning_effort": "none"}, 0),
        ({"reasoning_effort": "low", "max_tokens": 400}, 80),
        ({"reasoning_effort": "medium", "max_tokens": 400}, 200),
    ],
)
def test_a_request_sets_its_budget(server, script, fields, tokens):
    script(SHORT)
    message = ask(server, **fields)["message"]
    assert (message["reasoning"] or "", message["content"]) == (words(300)[:tokens], "It is 7.")


@pytest.mark.parametrize("kind", ["special"])
def test_a_template_that_knows_efforts_is_given_the_effort(server, script, monkeypatch):
    tokenizer = server.decoder.tokenizer
    template = "{{ reasoning_effort }}" + tokenizer.chat_template
    monkeypatch.setattr(tokenizer, "chat_template", template)
    script(SHORT)
    low, plain = (
        server.ask(CHAT, {"messages": ASK, "max_tokens": 400} | effort)[1]
        for effort in ({"reasoning_effort": "low"}, {})
    )
    assert low["usage"]["prompt_tokens"] == plain["usage"]["prompt_tokens"] + len("low")
    assert low["choices"][0]["message"]["reasoning"] == words(300)


@pytest.mark.parametrize("kind", ["none"])
def test_a_budget_without_tags_and_bad_values_are_refused(server, script):
    script({TURN: "Hello."})
    for field, value in ("thinking_token_budget", 5), ("reasoning_effort", "low"):
        status, error = ask(server, **{field: value})
        assert (status, error["param"]) == (400, field) and "reasoning.tags" in error["message"]
    for field, value in ("thinking_token_budget", -2), ("reasoning_effort", "x"), ("ending", "x"):
        assert ask(server, **{field: value})[1]["param"] == field
    assert ask(server, reasoning_effort="none")["message"]["content"] == "Hello."


def test_a_stream_under_the_guard_has_the_parts_of_the_whole(server, script, monkeypatch):
    monkeypatch.setattr("ecusum_fast.serving.service.STREAM_SECONDS", 0)
    script(LINES | {"<open>": words(500, seed=2) + LOOP})
    with openai.OpenAI(base_url=server.url, api_key="none", max_retries=0) as client:
        chunks = client.chat.completions.create(
            model="tiny", messages=ASK, stream=True, extra_body=GUARD
        )
        deltas = [chunk.choices[0].delta.model_dump() for chunk in chunks]
    whole = ask(server, **GUARD)["message"]
    for part in "reasoning", "content":
        pieces = [delta[part] for delta in deltas if delta.get(part)]
        assert "".join(pieces) == whole[part] and len(pieces) > 10
    assert whole["content"] == CODE


PLAYS = {
    "looping thought": LINES | {"<open>": words(300, seed=2) + LOOP, "<close>": words(150)},
    "looping reply": LINES | {"<open>": "Hm é.<close>", "<close>": LOOP},
    "long thought": LINES | {"<open>": words(900), "<close>": "One.<open>"},
    "long reply": LINES | {"<open>": "Hm.<close>", "<close>": words(900)},
    "no reply": LINES | {"<open>": words(200), "<close>": "😀" * 9},
}


@pytest.mark.parametrize("budget", [None, 150])
@pytest.mark.parametrize("rewind", ["fixed", "change_point"])
@pytest.mark.parametrize("name", ["guard", "terminate", "no_marker"])
def test_what_is_streamed_is_never_taken_back(theatre, script, name, rewind, budget):
    decoder = theatre.decoder()
    recipe = Recipe(
        sampling=Sampling(max_new_tokens=700),
        policy=BUILT_IN[name].changed(rewind=rewind, fallback=True, backtrack=20, loop_tokens=99),
        detector=Redundancy(tau=60),
        reasoning=Reasoning(budget=budget),
    )
    prompts = [decoder.vocabulary.encode_prompt(text, None) for text in (TESTS, BOXED)]
    for title, lines in PLAYS.items():
        script(lines)
        streams = [PartsStream(decoder.vocabulary, recipe, False) for _ in prompts]
        generation, settled = decoder.start(recipe), [[], []]
        for finished in generation.stream(Request(i, "", 0, p) for i, p in enumerate(prompts)):
            for index, controller in generation.running({0, 1}):
                tokens = controller.transcript.generated[: controller.settled_tokens()]
                streams[index].advance(tokens)
                settled[index] = tokens
            for trace in finished:
                sent = settled[trace.index]
                assert trace.token_ids[: len(sent)] == sent, title
                assert streams[trace.index].rest((trace.text, trace.reasoning, trace.reply)), title
                if name != "no_marker" and "long" in title:
                    assert len(sent) > len(trace.token_ids) / 2, title
