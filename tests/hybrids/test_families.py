"""Each family through the whole engine, against one fresh pass of transformers."""

import pytest
import torch

from ecusum_fast import Decoder
from ecusum_fast.cli.doctor.random_model import byte_tokenizer
from ecusum_fast.engine.paging.scheduler import Scheduler
from ecusum_fast.engine.runner import Runner
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.settings import Sampling
from tests.helpers import assert_same_traces, preempt_at_least_once, random_prompts
from tests.hybrids.families import FAMILIES, build, error_of, error_of_trace, family
from tests.models.every_type import Retreat
from tests.puppets import stage

CASES = {"exit": "record", "exit_places": "token", "exit_gap": 7, "exit_cue": "={"}
CASES |= {"exit_max_tokens": 3, "reasoning_tags": ["<<", ">>"]}
PLAIN = {"temperature": 1, "min_p": 0}
OPEN = byte_tokenizer().encode("<<")


def decoded(decoder, *arguments, **settings):
    """The traces, and the generation that made them."""
    start, generations = decoder.start, []
    decoder.start = lambda recipe: generations.append(start(recipe)) or generations[0]
    traces = decoder.generate(*arguments, ignore_eos=True, **settings)
    del decoder.start
    return traces, generations[0]


@pytest.mark.parametrize(
    ("kind", "implementation"),
    [*((kind, "auto") for kind in FAMILIES), ("qwen3_next", "transformers")],
)
def test_backtracks_drafts_and_probes_in_a_mixed_batch(kind, implementation, monkeypatch):
    monkeypatch.setattr(Scheduler, "schedule", preempt_at_least_once)
    model, sizes = family(kind), {"max_batch": 3, "prefill_tokens": 21, "free_rows": 100}
    decoder = Decoder(model, byte_tokenizer(), implementation=implementation, **sizes)
    # The last two repeat the first two, noise and all, so that many of their guesses hold.
    prompts = [prompt + OPEN for prompt in random_prompts(35, 1)] * 2
    settings = {"item_ids": ["a", "b"] * 2, "max_new_tokens": 36, **PLAIN, **CASES}
    traces, generation = decoded(decoder, prompts, Retreat(), **settings)
    activity = generation.activity()
    assert 0 < activity.accepted_tokens < activity.drafted_tokens
    assert generation.backend.scheduler.preemptions
    native = kind.startswith("qwen") and implementation == "auto"
    assert decoder.describe()["implementation"] == ("native" if native else "transformers")
    assert decoder.engine.model.network.capturable
    for trace in traces:
        assert len(trace.interventions) == 2 and trace.probes
        assert error_of_trace(model, trace) < 2e-4
        for probe in trace.probes:
            context = trace.prompt_ids + trace.token_ids[: probe.position]
            context += decoder.vocabulary.encode("={")
            assert error_of(model, context, probe.token_ids, probe.logprob) < 2e-4


def test_a_probe_recomputes_nothing_and_changes_no_token():
    decoder = Decoder(family("qwen3_5_text"), byte_tokenizer(), draft_tokens=0)
    prompts = [prompt + OPEN for prompt in random_prompts(20, 3)]
    traces, generation = decoded(decoder, prompts, "vanilla", max_new_tokens=40, **CASES)
    assert all(len(t.probes) > 2 for t in traces) and not generation.backend.scheduler.recomputed
    plain, _ = decoded(decoder, prompts, "vanilla", max_new_tokens=40)
    assert [t.logprob.tolist() for t in traces] == [t.logprob.tolist() for t in plain]


@pytest.mark.parametrize("kind", ["qwen3_5_text", "granitemoehybrid"])
def test_a_sweep_s_sequence_goes_on_from_its_vanilla_trace(kind):
    decoder, (prompt,) = Decoder(family(kind), byte_tokenizer()), random_prompts(20)
    sampling = Sampling(max_new_tokens=36, ignore_eos=True, temperature=1, min_p=0)
    (vanilla,) = decoder.generate([prompt], "vanilla", **dict(sampling))
    runs = []
    for given in vanilla, None:
        generation = decoder.start(Recipe(sampling=sampling, policy=Retreat()))
        steps = generation.stream([Request(0, vanilla.item_id, 0, prompt, given)])
        runs.append([trace for finished in steps for trace in finished])
    assert_same_traces(*runs)
    assert runs[0][0].reused_tokens == 20 and error_of_trace(family(kind), runs[0][0]) < 2e-4


@pytest.mark.slow_to_interpret
@pytest.mark.parametrize("kind", ["qwen3_next", "falcon_h1", "gpt_oss"])
def test_each_form_of_the_kernels(form, kind):
    (kernels, device), model = form, family(kind)
    sizes = {"max_batch": 1, "kv_tokens": 128, "free_rows": 100, "draft_tokens": 3}
    decoder = Decoder(model, byte_tokenizer(), backend=kernels.name, device=device, **sizes)
    settings = {"item_ids": ["a", "a"], "max_new_tokens": 5, **PLAIN}
    traces, generation = decoded(decoder, random_prompts(19) * 2, "vanilla", **settings)
    assert generation.activity().accepted_tokens
    assert not decoder.describe()["fallbacks"]
    assert decoder.describe()["cuda_graphs"] == (device.type == "cuda")
    assert max(error_of_trace(model, trace) for trace in traces) < 1e-3


@pytest.mark.parametrize("kind", ["qwen3_5_moe_text", "nemotron_h", "gpt_oss", "lfm2"])
def test_a_step_in_16_bits_never_reads_the_device_and_has_no_loop_over_experts(kind):
    """Meta tensors have no values, so any copy to the host or data-dependent shape raises."""
    from ecusum_fast.engine.capacity import Capacity
    from ecusum_fast.engine.models.architectures import build_network
    from ecusum_fast.engine.models.general.network import build_general
    from ecusum_fast.engine.models.placement import Placement
    from ecusum_fast.kernels.forms import load_kernels

    intercept = pytest.importorskip("ecusum_fast.kernels.support.triton_launch").intercept
    place = Placement(load_kernels("triton"), torch.device("meta"), torch.bfloat16)
    network = (build_network if kind.startswith("qwen") else build_general)(family(kind), place)
    runner, launches = Runner(network, 256, Capacity(1, 8, 10, 0, 0, 1, 4, states=2)), []
    with intercept(launches.append):
        runner.capture(lambda function: function() or function)
    names = [launch.kernel.__name__ for launch in launches]
    stacks = sum(name.endswith("experts.down_proj") for name, _ in family(kind).named_parameters())
    assert names.count("experts_kernel") == 2 * stacks and (stacks or kind == "lfm2")


def test_gpt_oss_s_analysis_channel_is_its_reasoning():
    harmony, model = stage("harmony"), build("gpt_oss", eos_token_id=256)
    decoder = Decoder(model, harmony.tokenizer)
    options = {"template_args": {"opens": True}, "thinking_budget": 5, "max_new_tokens": 40}
    (trace,) = decoder.generate("Hi", "vanilla", ignore_eos=True, temperature=0, **options)
    closing = harmony.ids(harmony.closing)
    start = trace.interventions[0].position + trace.interventions[0].injected - len(closing)
    assert trace.token_ids[start : start + len(closing)] == closing and start <= 6
    assert trace.reasoning and trace.reply and "<|" not in trace.reasoning
