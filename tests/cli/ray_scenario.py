"""Run a command on two Ray workers, whole and with one killed: ray_scenario.py ARGUMENTS..."""

import os
import select
import signal
import socket
import sys

import psutil

from ecusum_fast.cli.main import main
from ecusum_fast.evaluation.jobs import progress, run

progress._FIRST_LOG_SECONDS = progress._LOG_SECONDS = progress._REFRESH_SECONDS = 0
command = [*sys.argv[1:], "executor=ray", "executor.workers=2", "executor.cpus=1"]
assert set(psutil.net_if_addrs()) <= {"lo"} or not any(
    stats.isup for name, stats in psutil.net_if_stats().items() if name != "lo"
), "Ray must be confined to loopback"
# Any HTTP request of Ray's would wait at this proxy, which is on loopback and answers nothing.
proxy = socket.create_server(("127.0.0.1", 0))
os.environ["http_proxy"] = f"http://127.0.0.1:{proxy.getsockname()[1]}"
os.environ["no_proxy"] = "127.0.0.1,localhost"
assert main([*command, "out=whole"]) == 0
assert not select.select([proxy], [], [], 0)[0], proxy.accept()[0].recv(200)

complete, seen = run._complete, []


def kill_a_worker_midway(*arguments):
    seen.append(None)
    if len(seen) == 30:
        children = psutil.Process().children(recursive=True)
        workers = [child for child in children if "ray::Worker" in " ".join(child.cmdline())]
        assert len(workers) == 2
        os.kill(workers[0].pid, signal.SIGKILL)
    return complete(*arguments)


run._complete = kill_a_worker_midway
assert main([*command, "out=killed"]) == 0
