"""The graph path without a GPU: a tape stands in for CUDA, and meta tensors for a device."""

import math
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map

from ecusum_fast import Decoder
from ecusum_fast.engine.capacity import Capacity
from ecusum_fast.engine.checks.self_check import Check
from ecusum_fast.engine.graphs import bucket_sizes
from ecusum_fast.engine.models.architectures import build_network
from ecusum_fast.engine.models.placement import Placement
from ecusum_fast.engine.packing import StepLayout
from ecusum_fast.engine.paging.batch import DRAFTED, PAGES, Batch
from ecusum_fast.engine.paging.scheduler import Scheduler
from ecusum_fast.engine.paging.sequence import Sequence
from ecusum_fast.engine.runner import Runner
from ecusum_fast.kernels.forms import OPERATIONS, load_kernels
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.settings import Sampling
from tests.helpers import JUMPY, assert_same_traces, random_prompts, tiny_model

intercept = pytest.importorskip("ecusum_fast.kernels.support.triton_launch").intercept


class Tape(TorchDispatchMode):
    """Like a CUDA graph, it repeats operations on the very tensors that it saw, and no Python."""

    def __init__(self):
        super().__init__()
        self.steps = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & {
            *operation.tags
        }
        if operation is torch.ops.aten.index.Tensor:  # Only a mask makes its shape depend on data.
            waits = any(index is not None and index.dtype == torch.bool for index in args[1])
        if waits:
            raise RuntimeError(f"{operation} waits for the device")
        call = partial(operation, *args, **kwargs or {})
        result = call()
        if not operation.is_view:
            self.steps.append(lambda: tree_map(torch.Tensor.copy_, result, call()))
        return result


def tape_capture(function):
    tape = Tape()
    with tape, intercept(lambda launch: tape.steps.append(launch.run)):
        function()
    return lambda: [step() for step in tape.steps]


@pytest.fixture
def interpreted(tokenizer):
    sizes = {"max_batch": 4, "kv_tokens": 160, "draft_tokens": 3, "free_rows": 100}
    model = tiny_model(num_hidden_layers=1)
    return Decoder(model, tokenizer, backend="triton", device="cpu", **sizes)


def test_buckets():
    assert bucket_sizes(100) == [1, 2, 4, 8, 16, 24, 32, 48, 64, 96, 100]
    assert bucket_sizes(1) == [1]


@pytest.mark.parametrize("kind", ["qwen2", "qwen3", "gpt2"])
def test_the_captured_function_never_reads_the_device(kind):
    """Meta tensors have no values, so any copy to the host or data-dependent shape raises."""
    place = Placement(load_kernels("triton"), torch.device("meta"), torch.float16)
    network = build_network(tiny_model(kind), place)
    runner, launches = Runner(network, 257, Capacity(8, 32, 10, 2, 8)), []
    with intercept(launches.append):
        runner.capture(lambda function: function() or function)
        runner.capture_mixed(lambda function: function() or function)
        runner.capture_drafts(lambda function: function() or function)
    assert list(runner.graphs) == [1, 2, 4, 8]
    names = [launch.kernel.__name__ for launch in launches]
    assert names.count("draw_kernel") == 4 + 3 + 4
    assert names.count("plan_kernel") == 4 + 2 * (3 + 4)  # The layers share their plans.
    runner.network = replace(network, kernels=load_kernels("reference"))
    with pytest.raises((RuntimeError, NotImplementedError)):
        runner.compute(StepLayout(8, 8, 8))


def test_replayed_graphs_give_the_eager_run(interpreted, tokenizer):
    engine = interpreted.engine
    engine.use_graphs(tape_capture)
    assert not engine.fallbacks
    replays, runner = [], engine.runner
    for graphs in runner.graphs, runner.mixed_graphs, runner.draft_graphs:
        for size, graph in graphs.items():
            graphs[size] = lambda size=size, graph=graph: (replays.append(size), graph())
    runner.compute = lambda layout: pytest.fail("a step ran eagerly")
    settings = {
        "mu0": 0,
        "tau": 0.01,
        "backtrack": 3,
        "budget": 2,
        "marker": "Hm",
        "spike_warmup": 2,
        "max_new_tokens": 9,
    }
    prompts = random_prompts(14, 3, 30)
    expected = Decoder(tiny_model(num_hidden_layers=1), tokenizer).generate(prompts, **settings)
    assert_same_traces(interpreted.generate(prompts, **settings), expected, 1e-3)
    assert 4 in replays and any(trace.forced.any() for trace in expected)
    assert {size.tokens for size in replays if size in runner.mixed_graphs} >= {64}

    replays.clear()
    twice = {"n": 2, "temperature": 0, "max_new_tokens": 9}  # The second sample follows the first.
    expected = Decoder(tiny_model(num_hidden_layers=1), tokenizer).generate(prompts[2:], **twice)
    assert_same_traces(interpreted.generate(prompts[2:], **twice), expected, 1e-3)
    assert any(size in runner.draft_graphs for size in replays)


@pytest.mark.slow
def test_graphs_hold_a_quantized_cache_and_the_likeliest_tokens(tokenizer):
    model, sizes = tiny_model(num_hidden_layers=1), {"max_batch": 2, "kv_tokens": 64}
    options = {"kv_dtype": "int8", "device": "cpu", "draft_tokens": 0, **sizes}
    ours, theirs = (Decoder(model, tokenizer, backend=b, **options) for b in ("triton", "cpu"))
    ours.engine.use_graphs(tape_capture)
    ours.engine.runner.compute = lambda layout: pytest.fail("a step ran eagerly")
    settings = {"max_new_tokens": 4, "repetition_penalty": 1.5}
    for listed in 0, 2:
        (actual,), (expected,) = (
            decoder.generate(random_prompts(14), logprobs=listed, **settings)
            for decoder in (ours, theirs)
        )
        assert_same_traces([actual], [expected], 1e-2)
    assert np.array_equal(actual.top_ids, expected.top_ids) and not ours.engine.fallbacks


def test_probes_run_inside_replayed_graphs(interpreted, tokenizer):
    interpreted.engine.use_graphs(tape_capture)
    interpreted.engine.runner.compute = lambda layout: pytest.fail("a step ran eagerly")
    settings = {"exit": "record", "exit_places": "token", "exit_gap": 2, "exit_cue": "={"}
    settings |= {
        "exit_max_tokens": 2,
        "max_new_tokens": 10,
        "reasoning_tags": ["<", ">"],
        "policy": "vanilla",
    }
    traces, expected = (
        decoder.generate(["Open a block: <", "<"], **settings)
        for decoder in (interpreted, Decoder(tiny_model(num_hidden_layers=1), tokenizer))
    )
    assert_same_traces(traces, expected, 1e-3)
    probes, others = ([p for trace in run for p in trace.probes] for run in (traces, expected))
    assert len(probes) == 4 and [p.token_ids for p in probes] == [p.token_ids for p in others]
    np.testing.assert_allclose([p.logprob for p in probes], [p.logprob for p in others], atol=1e-3)


@pytest.mark.parametrize("name", OPERATIONS[:6])
def test_graphs_stay_where_a_fallback_allows_them(interpreted, tokenizer, name):
    engine = interpreted.engine
    network = engine.model.network
    kernels = replace(network.kernels, **{name: getattr(load_kernels("reference"), name)})
    engine.runner.network = replace(network, kernels=kernels)
    engine.checks.append(Check(name, "it failed"))
    engine.use_graphs(tape_capture)
    assert list(engine.fallbacks) == [name]
    assert bool(engine.runner.graphs) == bool(engine.runner.mixed_graphs) == (name != "attention")
    runs = (
        decoder.generate(random_prompts(9, 2), max_new_tokens=3)
        for decoder in (interpreted, Decoder(tiny_model(num_hidden_layers=1), tokenizer))
    )
    assert_same_traces(*runs, 1e-3)


@pytest.mark.parametrize("kind", ["mixed", "drafts"])
def test_a_graph_that_replays_wrongly_leaves_the_other_kinds(interpreted, kind):
    engine, runner = interpreted.engine, interpreted.engine.runner
    record = getattr(runner, f"capture_{kind}")
    setattr(runner, f"capture_{kind}", lambda _: record(lambda function: lambda: None))
    engine.use_graphs(tape_capture)
    assert list(engine.fallbacks) == [f"cuda_graph_{kind}"]
    assert runner.graphs and bool(runner.mixed_graphs) == (kind != "mixed")
    drafting = bool(runner.draft_graphs), bool(interpreted.describe()["draft_tokens"])
    assert drafting == (kind != "drafts",) * 2


def with_random_drafts(chunks, scheduler, most, random):
    batch = Batch(chunks)
    batch.drafts = random.integers(256, size=(len(chunks), 40), dtype=np.int32)
    for index, (sequence, _, draws) in enumerate(chunks if random.random() < 0.5 else ()):
        count = min(max(0, most - batch.tokens), random.choice([0, 1, 1, 2, 40])) * draws
        batch.table[DRAFTED, index] = scheduler.lend(sequence, count)
        batch.table[PAGES, index] = len(sequence.pages)
    return batch


def test_any_step_that_a_graph_takes_fits_its_layout_and_the_buffer():
    place = Placement(load_kernels("reference"), torch.device("cpu"), torch.float32)
    network, random = build_network(tiny_model(), place), np.random.default_rng(0)
    for rows, prefill, spare in (1, 1, 40), (3, 11, 9), (40, 5, 90), (40, 700, 400):
        runner, taken = Runner(network, 257, Capacity(rows, prefill, 900, 40, spare)), Counter()
        runner._draft_tile = 0  # as in the Triton form
        runner.capture_mixed(lambda function: function)
        runner.capture_drafts(lambda function: function)
        scheduler = Scheduler(900, rows, prefill)
        for index, prompt in enumerate(random_prompts(*random.geometric(0.1, size=50))):
            scheduler.add(Sequence(Request(index, "", 0, prompt)))
        while chunks := scheduler.schedule():
            batch = with_random_drafts(chunks, scheduler, runner.capacity.max_rows, random)
            layout, graph = runner.graph_for(batch)
            assert graph or not batch.drafted
            if graph:
                taken[batch.drafted > 0] += 1
                tokens, _ = runner.stage(batch, layout).view(runner.inputs)
                padded = network.forward(tokens, runner.caches)
                assert (tokens.paging.tiles[: layout.singles, 1] <= 1).all()
                assert (tokens.paging.tiles[:, 1] <= runner.tile_tokens).all()
            tokens, _ = runner.stage(batch).view(runner.inputs)
            plain = network.forward(tokens, runner.caches)
            if graph:
                torch.testing.assert_close(padded[: len(plain)], plain, atol=1e-4, rtol=0)
            scheduler.advance(chunks)
            for sequence in (chunk.sequence for chunk in chunks if chunk.draws):
                sequence.inject([1] * random.choice([1, 1, 3]))
                if random.random() < 0.5:
                    scheduler.remove(sequence)
        assert taken[True] and taken[False]


def test_a_replaced_buffer_fails_the_self_check_and_the_engine_goes_on(interpreted, caplog):
    runner = interpreted.engine.runner

    def stale_capture(function):
        graph = tape_capture(function)
        runner.inputs = runner.inputs.clone()
        return graph

    runner.inputs.zero_()
    interpreted.engine.use_graphs(stale_capture)
    assert "cuda_graph" in interpreted.describe()["fallbacks"]
    assert "SELF-CHECK FAILED" in caplog.text and not interpreted.describe()["cuda_graphs"]
    assert len(interpreted.generate(["a"], max_new_tokens=2)[0].token_ids) == 2


def test_padding_rows_touch_no_page_and_no_slot(interpreted):
    generation = interpreted.engine.start(Recipe(sampling=Sampling(max_new_tokens=9)))
    runner = generation.backend.runner
    for cache in runner.caches:
        cache.keys.fill_(math.pi), cache.values.fill_(math.pi)
    generation.submit(Request(0, "", 0, [1, 2, 3]))
    generation.step()
    buffers = [
        runner.state.ints,
        runner.state.floats,
        runner.caches[0].keys,
        runner.caches[0].values,
    ]
    before = [buffer.clone() for buffer in buffers]
    assert runner.compute(runner.stage(Batch([]), pad_to=4)).isfinite().all()
    runner.compute(runner.stage(Batch([]), pad_to=StepLayout(8, 6, 4, 4)))
    assert all(map(torch.equal, buffers, before))


def test_a_step_makes_one_copy_to_the_host(interpreted):
    reads = []

    class Watch(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            waits = "tolist item cpu numpy __bool__ __int__ __float__ __index__ nonzero"
            if getattr(function, "__name__", "") in waits.split():
                reads.append(tuple(args[0].shape))
            return function(*args, **kwargs or {})

    generation = interpreted.engine.start(Recipe(sampling=Sampling(max_new_tokens=9)))
    with Watch(), intercept(lambda launch: None):
        for index in range(2):
            generation.submit(Request(index, "", 0, [1, 2, 3]))
            generation.step()
    assert reads == [(1, 11), (2 + generation.activity().drafted_tokens, 11)]


@pytest.mark.parametrize("fault", ["wrong", "raises"])
def test_a_faulty_kernel_is_reported_and_replaced(interpreted, caplog, fault):
    engine = interpreted.engine
    network = engine.model.network

    def faulty(x, gated):
        if fault == "raises":
            raise RuntimeError("ptxas fatal")
        return network.kernels.activation(x, gated) * 1.02

    kernels = replace(network.kernels, activation=faulty)
    engine.model = replace(engine.model, network=replace(network, kernels=kernels))
    engine.verify_kernels()
    assert list(engine.fallbacks) == ["activation"] and "SELF-CHECK FAILED" in caplog.text
    assert engine.model.network.kernels == replace(
        kernels, activation=load_kernels("reference").activation
    )


@pytest.mark.gpu
@pytest.mark.parametrize("precision", ["fp32", "fp16", "bf16", "nf4"])
def test_real_graphs_pass_their_check_and_never_synchronise(tokenizer, precision):
    sizes = {"precision": precision, "device": "cuda", "max_batch": 8, "kv_tokens": 2048}
    decoder = Decoder(tiny_model(), tokenizer, **sizes)
    assert decoder.describe()["cuda_graphs"] and not decoder.describe()["fallbacks"]
    runner = decoder.engine.runner
    for size in 8, next(iter(runner.mixed_graphs)), next(iter(runner.draft_graphs)):
        layout = runner.stage(Batch([]), size)
        torch.cuda.set_sync_debug_mode("error")
        try:
            runner.compute(layout)
        finally:
            torch.cuda.set_sync_debug_mode("default")
    if precision == "fp32":
        eager = Decoder(tiny_model(), tokenizer, cuda_graphs=False, draft_tokens=0, **sizes)
        runs = [
            d.generate(random_prompts(*range(1, 12)), max_new_tokens=60, **JUMPY)
            for d in (decoder, eager)
        ]
        assert_same_traces(*runs, 1e-3)


def test_replayed_graphs_form_their_teams_anew_at_each_step(tokenizer, monkeypatch):
    from ecusum_fast.kernels.attention import triton, triton_blocks
    from ecusum_fast.kernels.support.triton_launch import Launch

    blocks = triton.DEFAULT_BLOCKS._replace(sharing=triton_blocks.Sharing(16))
    monkeypatch.setattr(triton, "attention", partial(triton.attention, blocks=blocks))
    teams, run = set(), Launch.run

    def noting(launch):
        run(launch)
        if launch.kernel.__name__ == "share_kernel":
            teams.add(int(launch.args[2][:, 3].max()))

    monkeypatch.setattr(Launch, "run", noting)
    sizes = {"max_batch": 3, "kv_tokens": 512, "draft_tokens": 0, "self_check": False}
    decoder = Decoder(tiny_model(num_hidden_layers=1), tokenizer, backend="triton", **sizes)
    decoder.engine.runner.capture(tape_capture)
    prompts, settings = random_prompts(262), {"n": 3, "temperature": 1.0, "max_new_tokens": 4}
    expected = Decoder(tiny_model(num_hidden_layers=1), tokenizer).generate(prompts, **settings)
    assert_same_traces(decoder.generate(prompts, **settings), expected, 1e-3)
    assert max(teams) == 3
