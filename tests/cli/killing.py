"""Kill one command over and over: killing.py OUT ARGUMENTS...

A script of its own, so that it can import once and fork before any thread exists.
"""

import os
import random
import signal
import sys
import time
from pathlib import Path

import transformers.models.llama.modeling_llama  # noqa: F401
from transformers import AutoModelForCausalLM, AutoTokenizer  # noqa: F401

import ecusum_fast.decoder  # noqa: F401
from ecusum_fast.cli.main import main
from ecusum_fast.evaluation.divergence import run as divergence
from ecusum_fast.evaluation.divergence.store import Positions
from ecusum_fast.evaluation.jobs import run
from ecusum_fast.traces.store import TraceStore

out, *arguments = sys.argv[1:]
diverges, moments = arguments[0] == "divergence", random.Random(0)
store = (Positions if diverges else TraceStore)(Path(out))
run.SAVE_SECONDS = divergence.SAVE_SECONDS = 0  # Kills then land inside saves too.
saved = {}
for _ in range(3 if diverges else 20):
    parts = len(store.files)
    if (child := os.fork()) == 0:
        os._exit(main([*arguments, f"out={out}"]))
    while len(store.files) == parts:
        assert os.waitpid(child, os.WNOHANG) == (0, 0), "it ended before it was killed"
        time.sleep(0.002)
    time.sleep(moments.uniform(0, 0.08))
    os.kill(child, signal.SIGKILL)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
    now = {path: path.read_bytes() for path in store.files}
    assert saved.items() <= now.items()
    saved = now
