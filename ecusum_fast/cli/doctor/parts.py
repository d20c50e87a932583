"""The parts of the full diagnosis. As a program, it runs one and prints its events."""

import json
import sys
import time
import traceback
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from ecusum_fast.cli.doctor.examination import Examination, Fact, Task, Timing
from ecusum_fast.cli.doctor.kernel_timings import NF4_LIKE, kernel_timings
from ecusum_fast.cli.doctor.main_job import main_job
from ecusum_fast.cli.doctor.step_timings import whole_steps
from ecusum_fast.engine.checks import self_check
from ecusum_fast.engine.checks.cases import cases_for
from ecusum_fast.engine.models.hardware import describe_device
from ecusum_fast.engine.runner import on_device
from ecusum_fast.kernels.attention.codes import LARGEST
from ecusum_fast.kernels.linear.packed import PackedKind

Event = dict[str, Any]
MARK = "ecusum-fast event: "  # It starts an event's line, since libraries print too.


def describe_machine(device: torch.device, backend: str) -> dict[str, str]:
    facts = {"hardware": describe_device(device), "backend": backend}
    if device.type == "cuda":
        facts["capability"] = ".".join(map(str, torch.cuda.get_device_capability(device)))
        facts["runtime"] = str(torch.version.cuda or torch.version.hip)
    return facts


def _kernels(exam: Examination, dtype: torch.dtype, suffix: str = "") -> dict[str, Task]:
    setup = replace(exam.every_kernel, dtype=dtype)
    tasks: dict[str, Task] = {
        name + suffix: partial(self_check.verify_kernel, name, setup) for name in cases_for(setup)
    }
    for kind in LARGEST:
        tasks[f"cache_{kind}{suffix}"] = partial(self_check.verify_cache, setup, kind)
    return tasks


def _first(exam: Examination) -> dict[str, Task]:
    def machine() -> Iterator[Fact]:
        yield from (Fact(*fact) for fact in describe_machine(exam.device, exam.backend).items())

    return {"device": machine, **_kernels(exam, torch.float16)}


def _other_settings(exam: Examination) -> dict[str, Task]:
    """On a GPU, check every candidate that tuning could choose, and then the kernels in BF16."""
    if not exam.compiled_for_gpu:
        return {}
    from ecusum_fast.engine.tuning.tuner import every_candidate

    setup = replace(exam.setup, packed=(PackedKind(NF4_LIKE, torch.float32, 1536),))
    tasks: dict[str, Task] = {
        f"{kernel}, candidate {number}": partial(self_check.verify_kernel, kernel, tried)
        for kernel, number, tried in every_candidate(setup)
    }
    return tasks | _kernels(exam, torch.bfloat16, ", bf16")


def _alone(name: str, task: Callable, precision: str) -> tuple[str, Callable]:
    title = f"{name}, {precision}"
    return title, lambda exam: {title: partial(task, exam, precision)}


PARTS: dict[str, Callable[[Examination], dict[str, Task]]] = dict(
    [
        ("kernels", _first),
        _alone("main job", main_job, "fp16"),
        _alone("main job", main_job, "nf4"),
        ("kernel timings", kernel_timings),
        _alone("whole steps", whole_steps, "fp16"),
        _alone("whole steps", whole_steps, "nf4"),
        ("other settings", _other_settings),
    ]
)
"""The most telling come first."""


def run_part(
    part: str, settings: dict[str, Any], skipped: Collection[str], emit: Callable[[Event], None]
) -> None:
    """Run its tasks, but for the skipped ones. Each begins with an event and ends with a check."""
    exam = Examination(**settings)

    def run(task: Task) -> None:
        try:
            for found in task() or ():
                emit({"timing" if isinstance(found, Timing) else "fact": found._asdict()})
        except Exception:
            traceback.print_exc()
            raise

    with torch.no_grad(), on_device(exam.device):
        for name, task in PARTS[part](exam).items():
            if name not in skipped:
                emit({"begun": name})
                start, check = time.perf_counter(), self_check.attempt(name, partial(run, task))
                seconds = round(time.perf_counter() - start, 1)
                emit({"check": {"name": name, "problem": check.problem, "seconds": seconds}})
                if exam.device.type == "cuda":  # After a stray access this raises, for good.
                    torch.cuda.synchronize()
    emit({"ended": part})


if __name__ == "__main__":
    run_part(
        **json.loads(sys.argv[1]), emit=lambda e: print(f"\n{MARK}{json.dumps(e)}", flush=True)
    )
