"""Sampling recipes, stop strings and chats, through the whole engine."""

import copy
import json
import shutil

import numpy as np
import pytest
import torch

from ecusum_fast import Decoder, UsageError
from ecusum_fast.control.controller import Controller
from ecusum_fast.control.rules import Rules
from ecusum_fast.engine.paging.scheduler import Scheduler
from ecusum_fast.kernels.decode_step.state import RowSettings
from ecusum_fast.recipe import Recipe
from ecusum_fast.settings import Sampling
from ecusum_fast.tasks.vocabulary import Vocabulary
from tests.helpers import JUMPY, assert_same_traces, random_prompts, tiny_model
from tests.kernels.test_recipes import expected_logprobs

TEMPLATE = (
    "{% for m in messages %}<{{ m.role }}>{{ m.content }}|{% endfor %}"
    "{% if add_generation_prompt %}<assistant>"
    "{% if enable_thinking is false %}!{% endif %}{% endif %}"
)
USER = {"role": "user", "content": "Hi"}


def test_every_draw_sees_the_presence_of_the_tokens_that_stood(tokenizer, monkeypatch):
    preempted, preempt = [], Scheduler.preempt
    monkeypatch.setattr(Scheduler, "preempt", lambda *a: preempted.append(preempt(*a)))
    model, recipe = tiny_model(), {"top_k": 40, "top_p": 0.9, "presence_penalty": 0.7, "min_p": 0}
    decoder = Decoder(model, tokenizer, device="cpu", kv_tokens=320, max_batch=4)
    options = {"max_new_tokens": 150, "ignore_eos": True, **JUMPY, **recipe}
    traces = decoder.generate(random_prompts(5, 20, 9, 31, 7, 12), **options)
    assert preempted and any(trace.forced.any() for trace in traces)
    for trace in traces:
        for tokens in (trace, *(attempt for attempt, _ in trace.attempts())):
            ids = tokens.token_ids
            with torch.no_grad():
                logits = model(torch.tensor([trace.prompt_ids + ids])).logits[0, -len(ids) - 1 :]
            drawn = np.flatnonzero(~tokens.forced)[::3]
            row = RowSettings(**recipe)
            expected = [expected_logprobs(logits[t], row, ids[:t])[ids[t]] for t in drawn]
            np.testing.assert_allclose(tokens.logprob[drawn], expected, atol=1e-4)


@pytest.mark.parametrize("policy", ["vanilla", "no_marker"])
def test_a_stop_string_cuts_the_trace_that_runs_without_it(decoder, policy):
    options = {"policy": policy, "max_new_tokens": 120, "ignore_eos": True, **JUMPY}
    (whole,) = decoder.generate("Hello", **options)
    settled = max((step.position for step in whole.interventions), default=0) + JUMPY["backtrack"]
    tail = decoder.vocabulary.decode(whole.token_ids[settled + 4 :])
    stop = next(s for i in range(len(tail)) if (s := tail[i : i + 3]).isascii())
    (cut,) = decoder.generate("Hello", stop=["never there", stop], **options)
    assert (cut.finish_reason, cut.truncated) == ("stop", False)
    assert cut.text == whole.text[: whole.text.index(stop)]
    assert cut.token_ids == whole.token_ids[: len(cut.token_ids)]


@pytest.mark.parametrize(
    ("stop", "text", "kept"),
    [("\nQuest", "It is 4.\n\nQuestion: more", "It is 4.\n"), ("ing th", "Nothing there", "Noth")],
)
def test_a_stop_string_may_begin_and_end_inside_tokens(stop, text, kept):
    from transformers import AutoTokenizer

    vocabulary = Vocabulary(AutoTokenizer.from_pretrained("openai-community/gpt2"), 50_257)
    controller = Controller(Rules(Recipe(sampling=Sampling(stop=stop)), vocabulary, 99), [1])
    assert any(controller.feed(token, [0.0] * 9) for token in vocabulary.encode(text))
    assert controller.trace().text == kept


@pytest.fixture(scope="module")
def chat(tokenizer):
    tokenizer = copy.deepcopy(tokenizer)
    tokenizer.chat_template = TEMPLATE
    decoder = Decoder(tiny_model(), tokenizer, device="cpu")

    def prompts(*arguments, **options):
        traces = decoder.generate(*arguments, max_new_tokens=1, **options)
        return [tokenizer.decode(trace.prompt_ids) for trace in traces]

    return prompts


def test_messages_and_template_arguments(chat, caplog):
    turns = [USER, {"role": "assistant", "content": "Yes"}]
    assert chat([USER]) == chat([[USER]]) == chat("Hi") == ["<user>Hi|<assistant>"]
    assert chat([[*turns, USER], turns], system="S") == [
        "<system>S|<user>Hi|<assistant>Yes|<user>Hi|<assistant>",
        "<system>S|<user>Hi|<assistant>Yes",
    ]
    assert chat("Hi", template_args={"enable_thinking": False}) == ["<user>Hi|<assistant>!"]
    assert not caplog.text
    chat("Hi", template_args={"thinking": False})
    assert "template_args.thinking has no effect" in caplog.text
    with pytest.raises(UsageError, match="cannot set 'tokenize'"):
        chat("Hi", template_args={"tokenize": True})


def test_messages_need_a_template(decoder):
    with pytest.raises(UsageError, match="needs a chat template"):
        decoder.generate([USER])


def test_presets(decoder):
    def run(**options):
        return decoder.generate("Hi", max_new_tokens=20, **options)

    assert_same_traces(run(sampling="qwen3"), run(top_k=20, top_p=0.95, min_p=0))
    assert_same_traces(run(sampling="r1", top_p=0.5), run(top_p=0.5, min_p=0))
    assert_same_traces(run(sampling="greedy"), run(temperature=0))
    assert_same_traces(run(sampling="checkpoint"), run(temperature=0))
    with pytest.raises(UsageError, match="Did you mean 'qwen3'"):
        run(sampling="qwen")


def test_the_command_line_takes_them_all(cli, tiny_folder, tiny_run, tmp_path):
    import yaml

    from ecusum_fast import read_traces

    model = shutil.copytree(tiny_folder, tmp_path / "model")
    (model / "chat_template.jinja").write_text(TEMPLATE)
    own = {"do_sample": True, "temperature": 0.7, "top_p": 0.8, "top_k": 20}
    (model / "generation_config.json").write_text(json.dumps(own))
    (tmp_path / "chats.jsonl").write_text(json.dumps({"messages": [USER], "answer": 1}))
    command = "eval", *tiny_run, "model.path=model", "data.path=chats.jsonl", "sampling=checkpoint"
    cli(*command, "sampling.top_k=5", "prompting.template_args.enable_thinking=false", "out=a")
    sampling = yaml.safe_load((tmp_path / "a/config.yaml").read_text())["sampling"]
    assert [sampling[k] for k in ("temperature", "top_p", "top_k", "min_p")] == [0.7, 0.8, 5, 0]
    (trace,) = read_traces("a")
    assert (trace.prompt, len(trace.prompt_ids)) == ("Hi", len("<user>Hi|<assistant>!"))

    arguments = "prompting.template_args={enable_thinking:false}", "data=file", "sampling.stop=e"
    cli(
        "generate",
        *tiny_run,
        "model.path=model",
        "prompt=[{role:user,content:Hi}]",
        *arguments,
        "out=b",
    )
    assert next(read_traces("b")).prompt_ids == trace.prompt_ids

    (model / "generation_config.json").write_text(json.dumps(own | {"repetition_penalty": 1.1}))
    cli(*command, "out=c")
    assert "repetition_penalty: 1.1" in (tmp_path / "c/config.yaml").read_text()
    (model / "generation_config.json").write_text(json.dumps(own | {"typical_p": 0.9}))
    message = cli(*command, status=2).err
    assert "typical_p=0.9" in message and "sampling.top_p=0.8" in message
