import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from ecusum_fast import UsageError, read_traces
from ecusum_fast.evaluation.jobs.job import ExecutorSettings
from ecusum_fast.evaluation.jobs.ray_executor import plan_workers
from tests.helpers import assert_same_traces, loopback_only


def probed(run):
    return [(p.position, p.token_ids) for trace in read_traces(run) for p in trace.probes]


@pytest.mark.slow
def test_two_workers_give_the_local_tokens_also_when_one_is_killed(cli, tiny_run):
    pytest.importorskip("ray")
    confined = loopback_only()  # Ray probes outside addresses by default.
    command = "eval", *tiny_run, "sampling.n=5", "engine.max_batch=4"
    command += "exit=record", "exit.places=token", "exit.gap=9", "exit.max_tokens=2"
    cli(*command, "out=local")
    result = subprocess.run(
        [*confined, sys.executable, Path(__file__).with_name("ray_scenario.py"), *command],
        env=os.environ | {"RAY_USAGE_STATS_ENABLED": "0", "HF_HUB_OFFLINE": "1"},
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert result.returncode == 0, result.stderr
    assert "a worker died" in result.stderr and "its 0 items" not in result.stderr
    assert "on a worker: Loading" in result.stderr.partition("Saved in")[0]
    assert re.search(r"of 120 sequences, [1-8] in flight, [1-9][\d,]* tokens", result.stderr)
    for name in ("whole", "killed"):
        assert_same_traces(read_traces(name), read_traces("local"))
        assert json.loads(Path(name, "summary.json").read_text())["workers"] == 2
        assert probed(name) == probed("local") != []


@pytest.mark.slow
def test_a_rescue_on_a_worker_gives_the_local_tokens(cli, tiny_run):
    pytest.importorskip("ray")
    command = "eval", *tiny_run, "policy=rescue", "rescue.precision=fp32", "data.limit=8"
    cli(*command, "out=local")
    on_ray = sys.executable, "-m", "ecusum_fast", *command, "executor=ray", "out=ray"
    environment = os.environ | {"HF_HUB_OFFLINE": "1"}
    subprocess.run([*loopback_only(), *on_ray], env=environment, timeout=400, check=True)
    assert_same_traces(read_traces("ray"), read_traces("local"))
    assert any(trace.rescue_tokens for trace in read_traces("ray"))


def test_each_gpu_or_share_of_cpus_gets_a_worker():
    default = ExecutorSettings()
    assert plan_workers({"CPU": 32, "GPU": 3}, "auto", default) == (3, 1, 1)
    assert plan_workers({"CPU": 32, "GPU": 3}, "cpu", default) == (4, 8, 0)
    assert plan_workers({"CPU": 2}, "auto", default) == (1, 2, 0)
    with pytest.raises(UsageError, match="too few"):
        plan_workers({"CPU": 2}, "auto", ExecutorSettings(workers=3))
