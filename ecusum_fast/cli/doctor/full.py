"""Run each part of the full diagnosis in a process of its own, and write what it finds at once."""

import json
import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from ecusum_fast.cli.doctor import parts
from ecusum_fast.cli.doctor.findings import Findings
from ecusum_fast.cli.doctor.parts import MARK, Event
from ecusum_fast.traces.storage.configs import package_versions

logger = logging.getLogger(__name__)

SILENT_SECONDS = 600.0  # A part that reports nothing for this long is taken to hang.


def run_isolated(
    part: str,
    settings: dict[str, Any],
    skipped: Collection[str],
    emit: Callable[[Event], None],
    log: Path,
) -> str:
    """Run a part in its own process, with its other output in `log`, and return how it ended."""
    order = json.dumps({"part": part, "settings": settings, "skipped": [*skipped]})
    environment = os.environ | {"HF_HUB_OFFLINE": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    command, last = [sys.executable, "-m", parts.__name__, order], ""
    pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with (
        log.open("a", encoding="utf-8") as file,
        subprocess.Popen(command, env=environment, errors="replace", **pipes) as child,
    ):
        watchdog = threading.Timer(SILENT_SECONDS, child.kill)
        watchdog.start()
        try:
            for line in filter(str.strip, child.stdout or ()):
                if line.startswith(MARK):
                    watchdog.cancel()
                    (watchdog := threading.Timer(SILENT_SECONDS, child.kill)).start()
                    emit(json.loads(line.removeprefix(MARK)))
                else:
                    print(last := line.rstrip(), file=file, flush=True)
            status, hung = child.wait(), watchdog.finished.wait(0.1)
        finally:
            watchdog.cancel()
            child.kill()
    if hung:
        return f"it reported nothing for {SILENT_SECONDS:g} seconds, and was stopped"
    return f"its process ended with status {status}. {last}".strip()


def _finish_part(part: str, settings: dict[str, Any], findings: Findings, out: Path) -> None:
    """When a task takes its process down, a new process goes on with the next one."""
    begun: list[str] = []
    ended: set[str] = set()

    def note(event: Event) -> None:
        ((kind, content),) = event.items()
        if kind == "begun":
            begun.append(content)
        elif kind == "ended":
            ended.add(content)
        elif kind == "timing":
            findings.timings.append(content)
        elif kind == "fact":
            findings.facts[content["name"]] = content["value"]
        else:
            findings.add_check(**content)
            logger.info("%s: %s", content["name"], content["problem"] or "ok")
        findings.save(out)

    while not ended:
        before = len(begun)
        ending = run_isolated(part, settings, tuple(begun), note, out / "doctor.log")
        if not ended and len(begun) == before:
            note({"check": {"name": f"start of {part}", "problem": ending}})
            return
        if not ended and begun[-1] not in (check["name"] for check in findings.checks):
            note({"check": {"name": begun[-1], "problem": ending}})


def diagnose_fully(settings: dict[str, Any], out: Path) -> Findings:
    """`settings` are the arguments of `Examination`."""
    findings = Findings(package_versions() | {"size": settings["size"]})
    findings.save(out)
    (out / "doctor.log").write_text("")
    start = time.perf_counter()
    for part in parts.PARTS:
        _finish_part(part, settings, findings, out)
    findings.facts["seconds"], findings.finished = round(time.perf_counter() - start), True
    findings.save(out)
    return findings
