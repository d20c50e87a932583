"""Tuning with a scripted clock, the stopwatch on a simulated device, and every candidate."""

import json
from dataclasses import replace
from functools import partial

import pytest
import torch

from ecusum_fast import Decoder
from ecusum_fast.engine import startup
from ecusum_fast.engine.checks.self_check import check_kernel
from ecusum_fast.engine.checks.setup import KernelSetup
from ecusum_fast.engine.models.network import Shape
from ecusum_fast.engine.tuning import kept, stopwatch, workloads
from ecusum_fast.kernels.forms import load_kernels
from tests.helpers import assert_same_traces, random_prompts, tiny_model

tuning = pytest.importorskip("ecusum_fast.engine.tuning.tuner")
STEPS, ATTENTION = tuning.STEP_CANDIDATES, tuning.triton_blocks.CANDIDATES
TEAMS = tuning.triton_blocks.SHARING_CANDIDATES
SHAPE = Shape(64, 64, 6, 1, 128, logits=20_480, max_positions=512)


class Scripted:
    """A stopwatch by which any candidate takes a second, unless `times` says otherwise."""

    def __init__(self, times):
        self.times, self.calls = times, 0

    def seconds(self, call):
        self.calls += 1
        blocks = call.keywords["blocks"] if call.keywords else [*call.func.blocks.values(), None][0]
        keys = blocks if isinstance(blocks, tuning.triton_blocks.AttentionBlocks) else [blocks]
        found = next((self.times[key] for key in keys if key in self.times), 1.0)
        if isinstance(found, Exception):
            raise found
        return found(*call.args) if callable(found) else found


@pytest.fixture
def tune(monkeypatch, tmp_path, tokenizer):
    """Tune a new interpreted engine by scripted times. Return its decoder, and the stopwatch."""
    for name in "attention", "decode_step":
        monkeypatch.setattr(
            workloads, name, lambda *given: workloads.Workload(partial(print, *given[1:]), 0)
        )
    monkeypatch.setattr(startup, "choices_file", lambda _: tmp_path / "choices.json")

    def run(times, **settings):
        clock = Scripted(times)
        monkeypatch.setattr(startup, "stopwatch_for", lambda _: clock)
        sizes = {"max_batch": 2, "kv_tokens": 64, "backend": "triton"} | settings
        decoder = Decoder(tiny_model(num_hidden_layers=1).half(), tokenizer, **sizes)
        decoder.engine.tune()
        assert not decoder.describe()["fallbacks"]
        return decoder, clock

    return run


def bound(decoder, kernel):
    return getattr(decoder.engine.model.network.kernels, kernel).keywords["blocks"]


def test_the_quickest_is_taken_recorded_and_kept_for_later_runs(tune, tmp_path):
    first, _ = tune({STEPS[1]: 0.5, ATTENTION["single"][2]: 0.5})
    assert bound(first, "decode_step") == STEPS[1]
    assert bound(first, "attention") == (ATTENTION["single"][2], ATTENTION["longer"][0], TEAMS[0])
    assert f"scan_tiles={STEPS[1].scan_tiles} " in first.describe()["tuning"]["decode_step"]
    later, clock = tune({STEPS[2]: 0.1})
    assert clock.calls == 0 and later.describe()["tuning"] == first.describe()["tuning"]

    path = tmp_path / "choices.json"
    stale = dict.fromkeys(json.loads(path.read_text()), "warps=99")
    for damage in "{", "[1]", json.dumps(stale):
        path.write_text(damage)
        assert bound(tune({})[0], "decode_step") == STEPS[0]


def test_a_narrow_win_or_a_failure_leaves_the_default(tune):
    decoder, _ = tune({STEPS[1]: 0.99, STEPS[2]: RuntimeError("out of shared memory")})
    assert bound(decoder, "decode_step") == STEPS[0]


def test_a_quick_candidate_that_is_wrong_is_passed_over(tune, monkeypatch, caplog):
    from ecusum_fast.kernels.decode_step import triton

    def faulty(logits, *rest, blocks=STEPS[0], right=triton.decode_step):
        right(logits * (1.1 if blocks == STEPS[1] else 1), *rest, blocks=blocks)

    monkeypatch.setattr(triton, "decode_step", faulty)
    decoder, _ = tune({STEPS[1]: 0.1, STEPS[2]: 0.5})
    assert bound(decoder, "decode_step") == STEPS[2] and "decode_step is wrong" in caplog.text


@pytest.mark.parametrize(("unshared", "chosen"), [(1.02, 3), (1.1, 1)])
def test_shared_pages_are_read_once_where_that_costs_other_batches_nothing(tune, unshared, chosen):
    def times(alone, together):
        return lambda sequences, context, new, samples: together if samples > 1 else alone

    decoder, _ = tune({TEAMS[1]: times(1.0, 0.6), TEAMS[3]: times(unshared, 0.2)})
    assert bound(decoder, "attention").sharing == TEAMS[chosen]
    assert decoder.describe()["tuning"]["attention, shared pages"] == f"rows={TEAMS[chosen].rows}"


def test_a_candidate_cannot_pass_on_the_results_of_the_one_before(tune, monkeypatch, caplog):
    """The faulty one returns what the same call left in memory when another was checked."""
    from ecusum_fast.kernels.attention import triton

    left, right = {}, triton.attention

    def faulty(query, *rest, blocks=triton.DEFAULT_BLOCKS, **options):
        if blocks.longer != ATTENTION["longer"][2]:
            left.setdefault(query.shape, []).append(right(query, *rest, blocks=blocks, **options))
            return left[query.shape][-1]
        return left[query.shape].pop(0)

    monkeypatch.setattr(triton, "attention", faulty)
    decoder, _ = tune({ATTENTION["single"][1]: 0.5, ATTENTION["longer"][2]: 0.5}, self_check=False)
    assert bound(decoder, "attention")[:2] == (ATTENTION["single"][1], ATTENTION["longer"][0])
    assert "longer tiles is wrong" in caplog.text


def test_packed_products_get_their_blocks_and_the_library_the_rest(tune):
    few = tuning.PRODUCT_CANDIDATES[16][1]
    decoder, _ = tune({few: 0.1, None: 0.5}, precision="nf4")
    assert decoder.describe()["products"] == {"packed up to 16 rows": 4, "library": 1}
    assert all(product.blocks == {16: few} for product in decoder.engine._packed)
    decoder.configure(decoder.settings.engine.changed(tune=False))
    assert "packed up to 64 rows" in decoder.describe()["products"]


def test_a_product_that_fell_back_is_not_timed(tune, tmp_path):
    engine = tune({}, precision="nf4")[0].engine
    (tmp_path / "choices.json").unlink()
    for product in engine._packed:
        product.trusted = False
    engine.tune()
    assert "decode_step" in engine.tuning
    assert "linear" not in (tmp_path / "choices.json").read_text()


def test_an_unwritable_cache_costs_only_time(tmp_path, caplog):
    (tmp_path / "file").touch()
    with kept.kept_choices(tmp_path / "file" / "choices.json") as choices:
        choices["a"] = "b"
    assert "time the kernels again" in caplog.text


def test_each_gpu_has_its_own_file(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    one, other = map(kept.choices_file, ("H100", "T4"))
    assert one != other and one.is_relative_to(tmp_path) and one == kept.choices_file("H100")


@pytest.mark.slow_to_interpret
def test_every_candidate_of_attention_and_the_decode_step_gives_the_reference_s_results(form):
    if form[0].name != "triton":
        pytest.skip("only the Triton form has them")
    tried = tuning.every_candidate(KernelSetup(*form, torch.float16, SHAPE, 20_000))
    assert [c for name, _, s in tried if (c := check_kernel(name, s)).problem] == []


@pytest.mark.gpu
def test_a_device_tunes_itself_and_draws_the_same_tokens(tokenizer):
    sizes = {"device": "cuda", "precision": "nf4", "max_batch": 4, "kv_tokens": 512}
    tuned, plain = (Decoder(tiny_model(), tokenizer, tune=t, **sizes) for t in ("auto", False))
    assert len(tuned.describe()["tuning"]) > 3 and plain.describe()["tuning"] == {}
    assert not tuned.describe()["fallbacks"]
    runs = (d.generate(random_prompts(30, 4), "vanilla", max_new_tokens=20) for d in (tuned, plain))
    assert_same_traces(*runs, 1e-3)


def test_the_stopwatch_counts_the_device_s_time_alone_and_from_a_cold_cache(monkeypatch):
    """A simulated device: a launch costs the host 50 us, and a kernel 7 us, or 2 if cached."""
    now, tape, warm = [0.0], [], [False]

    def kernel(cold, cached, leaves_warm):
        def run():
            now[0] += cached if warm[0] else cold
            warm[0] = leaves_warm

        now[0] += 50e-6
        tape[-1].append(run) if tape else run()

    def capture(function):
        tape.append([])
        function()
        steps = tape.pop()
        return lambda: [step() for step in steps]

    monkeypatch.setattr(stopwatch.time, "perf_counter", lambda: now[0])
    watch = stopwatch.Stopwatch(torch.device("meta"), capture)
    monkeypatch.setattr(watch._swept, "sum", partial(kernel, 90e-6, 90e-6, False))
    assert watch.seconds(partial(kernel, 7e-6, 2e-6, True)) == pytest.approx(7e-6)


def test_a_workload_s_least_work_by_hand():
    shape = replace(SHAPE, head_dim=32)
    s = KernelSetup(load_kernels("reference"), torch.device("cpu"), torch.float16, shape, 20_000)
    load = workloads.attention(s, sequences=3, context=32, new=2)
    assert load.moved_bytes == 2 * (3 * 32 * 2 * 32 + 2 * 6 * 6 * 32)
    assert load.operations == 3 * 6 * (31 + 32) * 4 * 32
    assert load.call().isfinite().all()
    load = workloads.attention(s, sequences=3, context=128, samples=2)
    assert load.moved_bytes == 2 * ((128 + 16 + 128) * 2 * 32 + 2 * 3 * 6 * 32)
    assert workloads.Limits(100, 10).least_seconds(300, 20) == 3
