"""Votes that stop: their rules, their replay, and live runs against that replay."""

import itertools
import json
import math
import re
from collections import defaultdict
from pathlib import Path
from statistics import fmean

import pytest
from scipy import stats

from ecusum_fast import Decoder, read_traces
from ecusum_fast.control.votes import Ballot, Vote
from ecusum_fast.evaluation.analysis.vote_replay import read_polls, replay_votes
from tests.exits.thinker import thinker
from tests.helpers import EOS
from tests.puppets import TURN, perform, stage
from tests.remote import mocks


def chance_of_a_loser(totals, vote):
    """Follow every order of these answers, as a table of the counts so far."""
    n, reached, lost = sum(totals), {(0,) * len(totals): 1.0}, 0.0
    for drawn in range(n):
        later = defaultdict(float)
        for counts, chance in reached.items():
            for group, total in enumerate(totals):
                if counts[group] < total:
                    more = (*counts[:group], counts[group] + 1, *counts[group + 1 :])
                    later[more] += chance * (total - counts[group]) / (n - drawn)
        reached = {}
        for counts, chance in later.items():
            if not vote.stops(counts, n - drawn - 1):
                reached[counts] = chance
            elif totals[counts.index(max(counts))] < max(totals):
                lost += chance
    return lost


@pytest.mark.parametrize("delta", [0.05, 0.2])
def test_certified_seldom_names_a_loser_however_many_rivals_there_are(delta):
    close = [(33, 31), (32, 31, 1), (22, 21, 21), (25, 24, 15), (9, 8, 8, 8), (5, 4, 4, 4, 4)]
    small = itertools.combinations_with_replacement(range(9), 3)
    for totals in *close, *(each for each in small if sum(each) > 1):
        assert chance_of_a_loser(totals, Vote(name="certified", delta=delta)) <= delta
        assert sum(totals) > 24 or chance_of_a_loser(totals, Vote(name="exact")) == 0
    assert chance_of_a_loser((33, 31), Vote(name="beta", delta=delta)) > delta


def test_the_rules_stop_where_they_do_by_hand():
    # Under a tie of 32, five alike come with a chance of 0.0264, and Q is 0.722. Four give 13.2.
    assert math.prod((32 - k) / (64 - k) for k in range(5)) == pytest.approx(0.0264, abs=1e-4)
    firsts = [Vote(name=name).samples_needed({}, 64) for name in ("exact", "certified", "beta")]
    assert firsts == [33, 5, 4]
    for lead, rival in itertools.product(range(1, 12), range(6)):
        expected = lead > rival and stats.beta(lead + 1, rival + 1).sf(0.5) >= 0.95
        assert Vote(name="beta").stops([lead, rival], 50) == expected


def test_equal_answers_vote_together_and_the_earliest_wins_a_tie():
    ballot = Ballot([None, "3", "\\frac{1}{2}", "0.5", "3.0"])
    assert (ballot.groups, ballot.winner) == ([None, 0, 1, 1, 0], 1)


def write_rows(path, answers):
    rows = [
        {"item_id": item, "answer": answer if answer != "-" else None, "gold": "1", "tokens": 10}
        for item, given in answers.items()
        for answer in given
    ]
    Path(path).write_text("\n".join(map(json.dumps, rows)))


def replayed(cli, *keys):
    cli("rescore", *keys, "out=replay")
    return json.loads(Path("replay/summary.json").read_text())["vote"]


def test_a_replay_is_worked_out_by_hand(cli):
    write_rows("v.jsonl", {"a": "111111111", "b": "222211111", "c": "-1-1-2-1-"})
    exact, beta = (replayed(cli, "traces=v.jsonl", f"vote={name}") for name in ("exact", "beta"))
    assert (exact["mean_samples"], exact["votes_changed"], exact["accuracy"]) == (22 / 3, 0, 1)
    assert (beta["mean_samples"], beta["votes_changed"], beta["accuracy"]) == (17 / 3, 1 / 3, 2 / 3)
    assert beta["tokens_saved"] == pytest.approx(10 / 27) and beta["all_samples"]["accuracy"] == 1
    write_rows("v.jsonl", {"a": "1"})
    assert "several samples" in cli("rescore", "traces=v.jsonl", "vote=exact", status=2).err


@pytest.mark.slow
@pytest.mark.parametrize(("problems", "least"), [("aime", 0.62), ("math500", 0.8)])
def test_real_votes_save_most_tokens_and_hardly_change(problems, least, shared):
    sets = [read_polls(path) for path in sorted(shared.glob(f"data/votes/*-{problems}.jsonl.gz"))]
    assert len(sets) == 3
    assert not any(replay_votes(polls, Vote(name="exact"))["votes_changed"] for polls in sets)
    results = [replay_votes(polls, Vote(name="certified")) for polls in sets]
    assert fmean(each["tokens_saved"] for each in results) >= least
    assert fmean(each["votes_changed"] for each in results) <= 0.005


def waverer(think):
    """After a preamble of random length, it boxes 1 or 2. Later problems are closer calls."""
    turn, (dot, one, two) = think.symbols(TURN), think.ids(".12")

    def write(context):
        prompt, _, written = "".join(map(chr, context)).rpartition(turn)
        number = int(re.search(r"\d+", think.tokenizer.decode([*map(ord, prompt)]))[0])
        rest = written.lstrip(chr(dot))
        line = think.symbols("\\boxed{?}") + chr(EOS)
        if not rest:
            return {dot: 0.0, ord(line[0]): -1.2}
        return (
            {one: 0.0, two: -2.0 + number / 4}
            if len(rest) == 7
            else {ord((line[len(rest) :] + chr(EOS))[0]): 0.0}
        )

    return write


@pytest.mark.parametrize(
    ("rule", "engine"), [("exact", "native"), ("certified", "native"), ("beta", "remote")]
)
def test_a_live_vote_equals_its_replay(rule, engine, cli, problems, monkeypatch):
    think = stage("think")
    keys = *problems(9), f"model.path={think.save(Path('model'))}", "sampling.n=24"
    keys += "sampling.max_new_tokens=60", "monitor=false"
    with mocks.Vllm(think.tokenizer, mocks.scripted(think, waverer(think))) as server:
        perform(monkeypatch, waverer(think))
        keys += (f"remote.url={server.url}" if engine == "remote" else "device=cpu",)
        cli("eval", *keys, "out=all")
        printed = cli("eval", *keys, f"vote={rule}", "out=live").out
    summary = json.loads(Path("live/summary.json").read_text())
    expected, live = replayed(cli, "traces=all", f"vote={rule}"), summary["vote"]
    assert (live["accuracy"], live["mean_samples"]) == (
        expected["accuracy"],
        expected["mean_samples"],
    )
    assert expected["mean_tokens"] <= live["mean_tokens"] < expected["all_samples"]["mean_tokens"]
    assert summary["accuracy"] is None and "pass_at_k" not in summary and rule in printed
    whole = {trace.index: trace.token_ids for trace in read_traces("all")}
    assert all(trace.token_ids == whole[trace.index] for trace in read_traces("live"))
    assert replayed(cli, "traces=live", f"vote={rule}")["mean_tokens"] == live["mean_tokens"]
    cli("report", "runs=[all,live]", "names=[all,voted]", "out=r")
    assert "voted" in Path("r/report.html").read_text()


def test_a_killed_vote_resumes_to_the_same_samples(cli, problems, monkeypatch):
    think = stage("think")
    keys = *problems(9), f"model.path={think.save(Path('model'))}", "sampling.n=24", "vote=beta"
    write, calls = waverer(think), itertools.count()
    perform(monkeypatch, write)
    cli("eval", *keys, "out=whole")
    perform(monkeypatch, lambda context: write(context) if next(calls) < 1000 else 1 / 0)
    with pytest.raises(ZeroDivisionError):
        cli("eval", *keys, "out=killed")
    assert 0 < len([*read_traces("killed")]) < len([*read_traces("whole")])
    perform(monkeypatch, write)
    cli("eval", *keys, "out=killed")
    assert [t.text for t in read_traces("killed")] == [t.text for t in read_traces("whole")]


def test_samples_that_run_ahead_are_dropped_and_paid_for(monkeypatch):
    think, drawn = stage("think"), itertools.count()
    write, decoder = waverer(think), think.decoder(draft_tokens=0)
    prompts, keywords = [f"Say {n}." for n in range(5, 9)], {"n": 48, "max_new_tokens": 60}
    perform(monkeypatch, write)
    whole = decoder.generate(prompts, **keywords)
    perform(monkeypatch, lambda context: (next(drawn), write(context))[1])
    voted = decoder.generate(prompts, vote="beta", vote_delta=0.1, **keywords)
    assert all(t.token_ids == whole[t.index].token_ids and t.answer in "12" for t in voted)
    assert (
        sum(len(t.token_ids) for t in voted) < sum(t.generated_tokens for t in voted) == next(drawn)
    )
    with pytest.raises(ValueError, match="several samples"):
        Decoder.generate(decoder, prompts, vote="exact")


def test_votes_and_exits_add_up_live_as_in_replay(cli, problems, monkeypatch):
    think = stage("think")
    perform(monkeypatch, thinker(think))
    keys = *problems(4), f"model.path={think.save(Path('model'))}", "sampling.n=5", "exit.gap=20"
    cli("eval", *keys, "exit=record", "out=all")
    cli("eval", *keys, "exit=dynasor", "exit.ending=answer", "vote=exact", "out=live")
    live = json.loads(Path("live/summary.json").read_text())["vote"]
    both = replayed(cli, "traces=all", "vote=exact", "exit=dynasor")
    assert (both["mean_samples"], both["accuracy"]) == (live["mean_samples"], live["accuracy"])
    assert both["mean_tokens"] == pytest.approx(live["mean_tokens"], rel=0.05)
    alone = replayed(cli, "traces=all", "vote=exact")
    assert both["mean_tokens"] < alone["mean_tokens"] and live["mean_samples"] == 3
