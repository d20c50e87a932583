"""Ways in which a recurrent state has gone wrong in other engines, and what snapshots save."""

from collections import Counter
from unittest import mock

import pytest

from ecusum_fast import Decoder, UsageError
from ecusum_fast.engine import capacity
from ecusum_fast.engine.paging.states import StatePool
from tests.hybrids.driver import Driver
from tests.hybrids.families import family


@pytest.fixture(params=["qwen3_5_text", "falcon_h1", "lfm2"])
def driver(request):
    return Driver(family(request.param))


def test_drafts_that_are_partly_rejected(driver):
    driver.add(5), driver.add(9)
    for drafted, held in (5, 2), (4, 0), (6, 5), (3, 1), (0, 0):
        driver.step(lambda _, pair=(drafted, held): pair)
    assert not driver.scheduler.recomputed


def test_accepted_drafts_and_then_a_step_with_none(driver):
    driver.add(5)
    for drafted in 4, 0, 0, 1, 0:
        driver.step(lambda _, count=drafted: (count, count))
    assert driver.ran == 5 + 4


def test_accepted_drafts_of_a_sequence_that_then_misses_a_step(driver):
    first, second = driver.add(3), driver.add(4)
    driver.step(lambda _: (3, 3))
    first.tokens += driver.tokens(40)  # It takes the whole budget of the next step.
    second.tokens += driver.tokens(2)
    for _ in range(3):
        driver.step(lambda _: (2, 1))
    assert driver.scheduler.recomputed == 3


def test_a_backtrack_to_a_snapshot_between_two_and_into_the_first_tokens(driver):
    sequence = driver.add(18, gap=6)
    driver.grow(sequence, 20)
    track, scheduler = driver.track(sequence), driver.scheduler
    assert [s.position for s in track.shared + track.own] == [16, 22, 28, 34]
    # What stays cached, and how much of that runs again. The convolution sees three tokens back.
    for cached, again in (34, 0), (26, 4), (19, 3), (18, 2), (17, 1):
        before = scheduler.recomputed
        driver.cut(sequence, cached + 1 - 18)
        driver.grow(sequence, sequence.kept + 2)
        assert scheduler.recomputed - before == again


def test_a_backtrack_without_a_snapshot_writes_to_no_shared_page(driver):
    prompt = driver.tokens(35)
    first, second = driver.add(prompt), driver.add(prompt)
    driver.grow(second, 3)
    assert first.pages[:2] == second.pages[:2]
    driver.scheduler.states.restore(driver.track(second), 0)
    driver.grow(second, 5)
    assert not set(first.pages) & set(second.pages)


def test_a_slot_that_a_finished_sequence_left(driver):
    old = driver.add(7)
    driver.step(lambda _: (3, 3))
    place = old.slot, driver.track(old).target
    driver.scheduler.remove(old)
    driver.grow(new := driver.add(2), 3)
    assert (new.slot, driver.track(new).target) == place


def test_a_preempted_sequence(driver):
    sequence = driver.add(20, gap=4)
    driver.grow(sequence, 6)
    driver.step(lambda _: (3, 2))
    driver.scheduler.preempt(sequence)
    before, length = driver.ran, len(sequence.tokens)
    driver.grow(sequence, 0)
    assert driver.ran - before == length - 16  # Its prompt's snapshot outlived it.


def test_a_prompt_of_one_token_and_a_prefill_in_chunks(driver):
    driver.scheduler.prefill_tokens = 2
    short, long = driver.add(1, gap=64), driver.add(19)
    driver.grow(long, 2)
    driver.cut(short, 0)
    driver.grow(short, 2)
    assert driver.ran > 19


def test_samples_and_a_common_start_are_computed_once():
    driver = Driver(family("qwen3_5_text"), max_batch=5, prefill_tokens=20)
    start = driver.tokens(32)
    one, other = start + driver.tokens(19), start + driver.tokens(3)
    sequences = [driver.add(prompt) for prompt in (other, one, one, one)]
    driver.grow(sequences[-1], 1)
    assert driver.ran - sum(s.kept - 1 for s in sequences) == 35 + 19 + 3 + 3


@pytest.mark.parametrize(("policy", "most"), [("vanilla", 0), ("ecusum", 4), ("guard", 4)])
def test_only_a_policy_that_may_go_back_takes_snapshots(tokenizer, policy, most):
    decoder, seen = Decoder(family("qwen3_5_text"), tokenizer, draft_tokens=0), []
    close = StatePool.close

    def count(pool, slot):
        seen.append(pool.states.size - pool.states.available - 1)
        close(pool, slot)

    with mock.patch.object(StatePool, "close", count):
        options = {"max_new_tokens": 230, "ignore_eos": True, "temperature": 1, "min_p": 0}
        options |= {"detector": "ecusum", "tau": 1e9}
        decoder.generate([list(range(20))], policy, **options)
    assert seen == [most]


def test_snapshots_thin_out_with_distance():
    pool = StatePool(size=9, slots=1, most=4)
    track = pool.open(0)
    for position in range(64, 20_000, 64):
        track.position, track.source = position, track.target
        pool.keep(track)
        places = [0, *(snapshot.position for snapshot in track.own)]
        near = max(place for place in places if place <= max(0, position - 64))
        assert len(track.own) <= 4 and position - near <= 1024
    assert 2000 < position - places[1] < position


@pytest.mark.parametrize(
    ("kind", "seed", "states", "snapshots"),
    [("qwen3_next", 0, None, 3), ("qwen3_5_text", 1, 5, 1), ("nemotron_h", 2, 3, 3)],
)
def test_random_appends_guesses_backtracks_probes_and_preemptions(kind, seed, states, snapshots):
    sizes = {"kv_tokens": 176, "prefill_tokens": 19, "snapshots": snapshots}
    driver = Driver(family(kind), seed, states, **sizes)
    random, scheduler, done = driver.random, driver.scheduler, Counter()
    prompts = [driver.tokens(length) for length in (1, 2, 17, 36)]
    prompts.append(prompts[-1][:20] + driver.tokens(5))
    for _ in range(110):
        while len(scheduler.running) + len(scheduler.waiting) < 4:
            driver.add(prompts[random.integers(5)], gap=random.choice([0, 3, 8]))
        driver.step(lambda _: ((n := random.choice([0, 0, 1, 3, 6])), random.integers(n + 1)))
        for sequence in list(scheduler.running):
            action = random.choice(["cut", "probe", "preempt", ""], p=[0.12, 0.1, 0.04, 0.74])
            if sequence.probe_start:
                action = "rejoin" if random.random() < 0.5 else action * (action == "preempt")
            elif sequence.kept > 28:
                action = "finish"
            kept = int(random.integers(max(0, sequence.kept - 12), sequence.kept + 1))
            if action == "cut":
                driver.cut(sequence, kept, random.choice([0, 1, 25]))
            elif action == "probe":
                sequence.start_probe(max(kept, sequence.kept - 2), driver.tokens(3))
                scheduler.rewind(sequence)
            elif action == "rejoin":
                sequence.end_probe()
                scheduler.rewind(sequence)
            elif action:
                (scheduler.preempt if action == "preempt" else scheduler.remove)(sequence)
            done[action] += 1
    assert len(done) == 6 and min(done.values()) > 3
    for sequence in list(scheduler.running):
        scheduler.remove(sequence)
    for pool in scheduler.pool, scheduler.states.states:
        assert pool.available == pool.size


@pytest.mark.parametrize("kind", ["qwen3_5_text", "falcon_h1", "lfm2"])
def test_the_comparison_would_notice_a_state_that_kept_one_token_too_many(kind):
    driver = Driver(family(kind))
    sequence = driver.add(6)
    driver.step(lambda _: (2, 1))
    driver.track(sequence).position -= 1
    with pytest.raises(AssertionError, match="not close"):
        driver.step()


def test_states_count_in_the_capacity(tokenizer, monkeypatch):
    model = family("qwen3_5_text")
    state = 2 * 4 * (4 * 16 * 16 + 3 * (2 * 2 * 16 + 4 * 16))  # two layers, in float32
    monkeypatch.setattr(capacity, "free_memory", lambda _: 8_000_000)
    decoder = Decoder(model, tokenizer, memory_fraction=0.1)
    described, runner = decoder.describe(), decoder.engine.runner
    assert described["states"] == 400_000 // state and described["max_batch"] == 17
    assert sum(memory.states.nbytes for memory in runner.memories) == described["states"] * state
    with pytest.raises(UsageError, match="recurrent states of 600 sequences.*engine.max_batch"):
        Decoder(model, tokenizer, max_batch=600)
