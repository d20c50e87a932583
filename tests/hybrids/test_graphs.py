"""Recurrent layers and experts inside graphs, with `test_graphs.Tape` in place of CUDA."""

from dataclasses import replace

import pytest
import torch

from ecusum_fast import Decoder
from ecusum_fast.cli.doctor.random_model import byte_tokenizer
from ecusum_fast.engine.packing import StepLayout
from ecusum_fast.engine.paging.batch import Batch
from ecusum_fast.kernels.forms import load_kernels
from ecusum_fast.policies import Action, Policy
from tests.engine.test_graphs import intercept, tape_capture
from tests.helpers import random_prompts
from tests.hybrids.families import MIXED, build, error_of, error_of_trace
from tests.hybrids.test_families import CASES, OPEN, PLAIN, decoded


class Once(Policy):
    name: str = "once"

    def on_token(self, progress):
        due = progress.kept == 3 and not progress.intervention_count
        return Action("once", backtrack=2) if due else None


@pytest.fixture(scope="module")
def model():
    heads = {"linear_num_key_heads": 1, "linear_num_value_heads": 1, "num_key_value_heads": 1}
    return build("qwen3_next", num_hidden_layers=2, layer_types=MIXED[:2], **heads)


@pytest.fixture
def interpreted(model):
    sizes = {"max_batch": 2, "kv_tokens": 96, "prefill_tokens": 20, "free_rows": 100}
    return Decoder(model, byte_tokenizer(), backend="triton", device="cpu", draft_tokens=2, **sizes)


@pytest.mark.slow
def test_replayed_graphs_backtrack_draft_and_probe(interpreted, model):
    engine = interpreted.engine
    engine.use_graphs(tape_capture)
    assert not engine.fallbacks and engine.runner.draft_graphs
    engine.runner.compute = lambda layout: pytest.fail("a step ran eagerly")
    settings = PLAIN | CASES | {"exit_gap": 2, "exit_max_tokens": 2, "max_new_tokens": 12}
    prompts = [
        random_prompts(16)[0] + OPEN
    ] * 3  # The third follows the others, so its guesses hold.
    traces, generation = decoded(interpreted, prompts, Once(), item_ids=["a"] * 3, **settings)
    assert generation.activity().accepted_tokens and generation.backend.scheduler.recomputed
    for trace in traces:
        probe = trace.probes[0]
        context = trace.prompt_ids + trace.token_ids[: probe.position]
        context += interpreted.vocabulary.encode("={")
        assert error_of_trace(model, trace) < 1e-3
        assert error_of(model, context, probe.token_ids, probe.logprob) < 1e-3


def test_padding_touches_no_state(interpreted):
    runner = interpreted.engine.runner
    buffers = [buffer.fill_(3.0) for memory in runner.memories for buffer in vars(memory).values()]
    for layout in 2, StepLayout(8, 4, 2, 2):
        runner.compute(runner.stage(Batch([]), layout))
    assert len(buffers) == 4 and all(torch.all(buffer == 3.0) for buffer in buffers)


@pytest.mark.parametrize("name", ["convolution", "recurrence", "gate", "experts"])
def test_a_wrong_kernel_is_found_and_its_reference_runs_instead(model, name):
    decoder = Decoder(model, byte_tokenizer(), backend="reference", kv_tokens=96)
    engine, right = decoder.engine, load_kernels("reference")
    wrong = replace(right, **{name: lambda *given: getattr(right, name)(*given) * 1.02})
    engine.model = replace(engine.model, network=replace(engine.model.network, kernels=wrong))
    engine.verify_kernels()
    assert list(engine.fallbacks) == [name] and engine.model.network.kernels == right
    if name != "gate":  # Their reference forms wait for the device.
        engine.use_graphs(lambda function: pytest.fail("it captured a graph"))
        assert list(engine.fallbacks) == [name] and not engine.runner.graphs


def test_where_the_blocks_kernel_fails_prompts_go_a_token_at_a_time(interpreted, monkeypatch):
    def launch(given):
        if given.kernel.__name__ == "recurrence_blocks_kernel":
            raise RuntimeError("ptxas fatal")
        given.run()

    monkeypatch.setattr("ecusum_fast.engine.checks.self_check.cases_for", lambda _: ["recurrence"])
    with intercept(launch):
        interpreted.engine.verify_kernels()
    assert interpreted.engine.fallbacks == {"recurrence_blocks": "RuntimeError: ptxas fatal"}
    assert interpreted.engine.model.network.kernels.recurrence.keywords == {"blocks": False}
