"""The findings of the full diagnosis, as `doctor.json` and `doctor.md`."""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ecusum_fast.traces.storage.files import write_text
from ecusum_fast.traces.storage.formats import write_document


def _code(value: Any) -> str:
    """Markdown that shows a value as it is, whatever a compiler put in it."""
    text = value if isinstance(value, str) else json.dumps(value)
    return "`{}`".format(re.sub(r"[`\s]+", " ", text).replace("|", "\\|"))


def _duration(seconds: float) -> str:
    return f"{seconds * 1e6:.1f} µs" if seconds < 1e-3 else f"{seconds * 1e3:,.2f} ms"


@dataclass
class Findings:
    """Until it is `finished` it has not passed, so an interrupted run's file claims nothing."""

    facts: dict[str, Any]
    checks: list[dict[str, Any]] = field(default_factory=list)
    timings: list[dict[str, Any]] = field(default_factory=list)
    finished: bool = False

    def add_check(self, name: str, problem: str | None, seconds: float | None = None) -> None:
        check = {"name": name, "passed": not problem, "problem": problem, "seconds": seconds}
        self.checks.append(check)

    @property
    def failed(self) -> list[dict[str, Any]]:
        return [check for check in self.checks if not check["passed"]]

    def save(self, folder: Path) -> None:
        passed = self.finished and not self.failed
        write_document(folder / "doctor.json", {"passed": passed, **vars(self)})
        write_text(folder / "doctor.md", self.markdown())

    def markdown(self) -> str:
        verdict = "FAILED" if self.failed else "Passed" if self.finished else "Unfinished"
        sound = [check["name"] for check in self.checks if check["passed"]]
        lines = [f"# {verdict}: {len(sound)} of {len(self.checks)} checks hold", ""]
        for check in self.failed:
            lines += [f"**{check['name']} failed:** {_code(check['problem'])}", ""]
        lines += ["| Timing | Time | Share of the limit | Note |", "|---|---|---|---|"]
        for t in self.timings:
            cells = t["name"], _duration(t["seconds"]), f"{t['share_of_limit']:.0%}", t["note"]
            lines.append(f"| {' | '.join(cells)} |")
        lines += ["", "| Fact | Value |", "|---|---|"]
        for name, value in self.facts.items():
            rows = value.items() if isinstance(value, dict) else [("", value)]
            lines += [f"| {name}{key and ': '}{key} | {_code(each)} |" for key, each in rows]
        return "\n".join([*lines, "", f"These hold: {'; '.join(sound)}.", ""])
