"""What a run shows of itself, and that grading and saving run beside its decoding."""

import json
import os
import re
import threading
import time
from pathlib import Path

from ecusum_fast import read_traces
from ecusum_fast.evaluation.jobs import progress, run, saving
from ecusum_fast.scheduling.generation import Generation
from tests.helpers import run_python


def test_progress_gives_tokens_their_rate_the_batch_and_alarms(cli, tiny_run, monkeypatch):
    for name in ("_REFRESH_SECONDS", "_FIRST_LOG_SECONDS", "_LOG_SECONDS"):
        monkeypatch.setattr(progress, name, 0)
    printed = cli("eval", *tiny_run, "data.limit=5", "engine.max_batch=3", "out=r")
    assert "with the cpu back end, in fp32" in printed.err.splitlines()[0]
    pattern = r"(\d) of 5 sequences, (\d) in flight, (\d+) tokens at ([\d,]+)/s, (\d+) alarms"
    lines = [[int(x.replace(",", "")) for x in line] for line in re.findall(pattern, printed.err)]
    traces = list(read_traces("r"))
    injected = sum(step.injected for trace in traces for step in trace.interventions)
    drawn = sum(trace.generated_tokens for trace in traces) - injected
    done, in_flight, tokens, rate, alarms = lines[-1]
    assert (done, in_flight, tokens) == (5, 0, drawn) and rate > 0
    assert alarms == sum(len(trace.alarms) for trace in traces) > 0
    assert any(line[:2] == [0, 3] and line[4] for line in lines)


def test_decoding_ends_while_the_first_answer_is_still_being_graded(cli, tiny_run, monkeypatch):
    decoded, waits, complete, stream = threading.Event(), [], run._complete, Generation.stream

    def watched(generation, requests):
        yield from stream(generation, requests)
        if generation.activity().tokens > 2:  # not the warm-up
            decoded.set()

    def slow(*arguments):
        waits.append(decoded.wait(timeout=20))
        time.sleep(0.1)
        return complete(*arguments)

    monkeypatch.setattr(Generation, "stream", watched)
    monkeypatch.setattr(run, "_complete", slow)
    command = "eval", *tiny_run, "data.limit=4", "engine.max_batch=1", "out=r"
    assert "Wall seconds" in cli(*command).out and waits == [True] * 4
    summary = json.loads(Path("r/summary.json").read_text())
    assert summary["wall_seconds"] >= summary["decode_seconds"] + 0.4
    cli(*command)
    assert json.loads(Path("r/summary.json").read_text()) == summary


def test_a_backlog_past_its_limit_holds_decoding_and_says_so(cli, tiny_run, monkeypatch):
    warned, complete = threading.Event(), run._complete
    monkeypatch.setattr(saving, "BACKLOG_TOKENS", 1)
    monkeypatch.setattr(saving.logger, "warning", lambda message: warned.set())
    monkeypatch.setattr(run, "_complete", lambda *both: warned.wait(20) and complete(*both))
    cli("eval", *tiny_run, "data.limit=3", "engine.max_batch=1", "out=r")
    assert len(list(read_traces("r"))) == 3


def test_compiling_is_announced_only_when_it_happens(tmp_path):
    script = """
import logging, sys
import numpy as np
from ecusum_fast.kernels.support import tasks
logging.basicConfig(level="INFO", stream=sys.stdout)
tasks.signal(np.zeros((2, 16), np.int64), 1, False)
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    printed = [run_python("-c", script, env=environment) for _ in range(2)]
    assert [text.count("Compiling") for text in printed] == [1, 0]
