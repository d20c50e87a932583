"""Say whether each candidate is worse than the reference, and why."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ecusum_fast.cli.display import print_table
from ecusum_fast.cli.jobs import parse_job
from ecusum_fast.cli.sweeps import task_overrides
from ecusum_fast.evaluation.audit.advice import advice_lines
from ecusum_fast.evaluation.audit.page import KEYS, PAGE, table_rows
from ecusum_fast.evaluation.audit.protocol import audit_live, audit_stored
from ecusum_fast.evaluation.audit.settings import AuditSettings
from ecusum_fast.evaluation.jobs.tags import check_tags
from ecusum_fast.settings.base import Settings


class _Order(Settings):
    seed: int


def result(config: dict[str, Any], out: Path, overrides: Sequence[str]) -> dict[str, Any]:
    settings = AuditSettings.take(config)
    if settings.runs:
        return audit_stored(settings, _Order.take(config).seed, out)
    job, _, automatic, _, promise = parse_job("eval", config, overrides, None)
    check_tags(job)
    return audit_live(job, settings, out, automatic, promise)


def run(config: dict[str, Any], out: Path) -> None:
    audit = result(config, out, task_overrides())
    print(*(each["sentence"] for each in audit["candidates"]), *audit["notes"], "", sep="\n")
    rows = table_rows(audit)
    keys = [key for key in KEYS if any(row.get(key) is not None for row in rows)]
    print_table([{key: row.get(key) for key in keys} for row in rows])
    print(*advice_lines(audit), out / PAGE, sep="\n")
