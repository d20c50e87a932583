"""A paired change in accuracy, for each value of a column of the problem file."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ecusum_fast.errors import UsageError, unknown
from ecusum_fast.evaluation.analysis.statistics import difference_interval
from ecusum_fast.tasks.problems.columns import Role
from ecusum_fast.tasks.problems.items import Item
from ecusum_fast.tasks.problems.sources import DataSettings, load_items
from ecusum_fast.traces.storage import configs
from ecusum_fast.traces.store import TraceStore

MOST_GROUPS = 200


def stored_items(run: Path, grader: str | None = None) -> list[Item]:
    """Read a run's problems again from where it found them, and refuse if they have changed."""
    config = configs.read_config(run)
    data = DataSettings.parse(config["data"] | ({"grader": grader} if grader else {}), "data")
    try:
        items = load_items(data, config["seed"], config["command"] == "eval")
    except UsageError as error:
        raise UsageError(f"cannot read the problems of '{run}' again: {error}") from None
    asked = {(item.id, item.question) for item in items}
    if any((each.item_id, each.prompt) not in asked for each in TraceStore(run).outcomes()):
        raise UsageError(f"the problems of '{run}' have changed since it was decoded")
    return items


def groups_by(column: str, rows: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """Return each item's value in that column, as text. `rows` are by the items' ids."""
    columns = list(dict.fromkeys(name for row in rows.values() for name in row))
    if not (found := Role("by", (), column).candidates(columns)):
        raise UsageError(f"by: {unknown('column', column, columns)}")
    values = {item: row.get(found[0]) for item, row in rows.items()}
    groups = {item: "" if value is None else str(value).strip() for item, value in values.items()}
    if (count := len(set(groups.values()))) > MOST_GROUPS:
        raise UsageError(f"by={column} has {count:,} values, and the limit is {MOST_GROUPS}")
    return {item: group or "(empty)" for item, group in groups.items()}


def break_down(
    groups: Mapping[str, str], before: Mapping[str, float], after: Mapping[str, float]
) -> list[dict[str, Any]]:
    """`before` and `after` hold each item's accuracy. Each interval is at 95%, by itself."""
    pairs = defaultdict(list)
    for item in before.keys() & after.keys():
        pairs[groups[item]].append((before[item], after[item]))
    rows = []
    for name in sorted(pairs, key=lambda name: name.zfill(20) if name.isdigit() else name):
        old, new = np.transpose(sorted(pairs[name]))
        means = {"reference_accuracy": float(old.mean()), "accuracy": float(new.mean())}
        change = difference_interval(new - old)
        rows.append({"name": name, "items": len(old), **means, "accuracy_difference": change})
    return rows
