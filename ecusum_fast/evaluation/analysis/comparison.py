"""Paired comparisons of arms against the first."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.analysis import matched, statistics
from ecusum_fast.evaluation.analysis.breakdown import break_down, groups_by, stored_items
from ecusum_fast.evaluation.analysis.regrading import grade_alike
from ecusum_fast.evaluation.analysis.runs import Arm, Run
from ecusum_fast.evaluation.jobs import summary
from ecusum_fast.evaluation.jobs.rates import Seeds, item_means, item_values, rate_interval
from ecusum_fast.evaluation.jobs.sampled import at_k
from ecusum_fast.traces.schema import Outcome

logger = logging.getLogger(__name__)


def _require_same_items(first: Run, other: Run, same_samples: bool = True) -> None:
    ours, theirs = ({(o.item_id, o.prompt, o.gold) for o in run.outcomes} for run in (first, other))
    if ours != theirs:
        example = min(item_id for item_id, _, _ in ours ^ theirs)
        raise UsageError(
            f"'{first.path}' and '{other.path}' are runs on different items: they have "
            f"{len(ours)} and {len(theirs)}, with {len(ours & theirs)} in common. "
            f"Item {example} is one that differs."
        )
    if same_samples and len(first.outcomes) != len(other.outcomes):
        raise UsageError(
            f"'{first.path}' and '{other.path}' differ in sampling.n, so they cannot be paired. "
            "For compute-matched baselines, give the larger as samples=."
        )


def _require_paired(baseline: Arm, arm: Arm, same_samples: bool = True) -> None:
    if len(arm.runs) != len(baseline.runs):
        raise UsageError(
            f"'{baseline.name}' has {len(baseline.runs)} seeds and '{arm.name}' has {len(arm.runs)}"
        )
    for first, other in zip(baseline.runs, arm.runs, strict=True):
        _require_same_items(first, other, same_samples)


def _flips(before: Sequence[Outcome], after: Sequence[Outcome]) -> dict[str, Any]:
    was = {(o.item_id, o.sample): o.verdict for o in before}
    pairs = [(was[o.item_id, o.sample], o.verdict) for o in after]
    return {"fixed": pairs.count((False, True)), "broken": pairs.count((True, False))}


def _paired(name: str, *sides: Seeds) -> list[np.ndarray]:
    """Return each side's mean of a metric, for the items that have one on every side."""
    known = ([summary.counted(outcomes, name) for outcomes in seeds] for seeds in sides)
    means = [item_means(seeds, summary.METRICS[name]) for seeds in known]
    shared = [item for item in means[0] if all(item in side for side in means)]
    return [np.array([side[item] for item in shared]) for side in means]


def _test(baseline: Seeds, seeds: Seeds) -> dict[str, Any]:
    """With one pair for each item, the p-value is McNemar's. With more, it sets the items that
    gained on balance against those that lost, since one item's pairs are not independent."""
    flips = [_flips(before, after) for before, after in zip(baseline, seeds, strict=True)]
    if not len(gains := np.subtract(*_paired("accuracy", seeds, baseline))):
        return {}
    return {
        **{key: sum(counts[key] for counts in flips) for key in ("fixed", "broken")},
        "mcnemar_p": statistics.mcnemar(int((gains > 1e-9).sum()), int((gains < -1e-9).sum())),
        "accuracy_difference": statistics.difference_interval(gains),
    }


def _row(name: str, seeds: Seeds, baseline: Seeds | None) -> dict[str, Any]:
    outcomes = [outcome for each in seeds for outcome in each]
    row: dict[str, Any] = {"name": name, "n": len(outcomes), "seeds": len(seeds)}
    for key, metric in summary.METRICS.items():
        if known := summary.counted(outcomes, key):
            values = item_values([known], metric)
            row[key] = (
                rate_interval(values, len(known))
                if key in summary.RATES
                else statistics.interval(values)
            )
        else:
            row[key] = None
    row |= at_k(seeds) | summary.counts_apart(outcomes)
    row["failures"] = summary.split_failures(outcomes)
    if baseline is not None:
        costs = _paired("mean_tokens", seeds, baseline)
        row["token_overhead"] = statistics.interval(*costs, statistic=statistics.relative_change)
        if row["accuracy"]:
            row |= _test(baseline, seeds)
            if len(seeds) > 1:
                row["per_seed"] = [_test([a], [b]) for a, b in zip(baseline, seeds, strict=True)]
    return row


def _seconds(arm: Arm) -> float | None:
    """Return the run's seconds, or None if they are not those of a run made alone."""
    if any(run.summary["timing_reuses_work"] for run in arm.runs):
        return None
    return sum(run.summary["decode_seconds"] for run in arm.runs)


def _matched_rows(arm: Arm, samples: Arm, baseline: Seeds) -> list[dict[str, Any]]:
    budgets = [run.summary["generated_tokens"] for run in arm.runs]
    taken = [matched.spend(run.outcomes, b) for run, b in zip(samples.runs, budgets, strict=True)]
    spent = sum(sample.generated_tokens for items in taken for item in items for sample in item)
    if spent < sum(budgets):
        logger.warning(
            "the samples cover %.0f%% of the tokens of %s", 100 * spent / sum(budgets), arm.name
        )
    return [
        _row(
            f"{name} at the tokens of {arm.name}",
            [matched.select(t, selector) for t in taken],
            baseline,
        )
        | {"matched_to": arm.name, "budget_share": spent / sum(budgets)}
        for name, selector in matched.SELECTORS.items()
    ]


def compare(
    arms: Sequence[Arm], samples: Arm | None = None, by: str | None = None
) -> list[dict[str, Any]]:
    """Give each arm a row. With `samples`, a vanilla arm with several samples of each item, each
    arm that cost more than the first is followed by its compute-matched baselines. `by` names
    a column of the problems, by which each change in accuracy is broken down."""
    first = arms[0]
    grade_alike([run for arm in (*arms, samples) if arm for run in arm.runs])
    baseline = [run.outcomes for run in first.runs]
    if samples is not None:
        _require_paired(first, samples, same_samples=False)
        if first.outcomes_per_item != 1 or not samples.is_plain:
            raise UsageError("samples= must be a vanilla run, and the others need sampling.n=1")
    groups = by and groups_by(by, {item.id: item.row for item in stored_items(first.runs[0].path)})
    rows = []
    for arm in arms:
        _require_paired(first, arm)
        row = _row(arm.name, [run.outcomes for run in arm.runs], None if arm is first else baseline)
        ours, theirs = _seconds(arm), _seconds(first)
        row["paths"], row["decode_seconds"] = [str(run.path) for run in arm.runs], ours
        row |= {key: arm.runs[0].summary.get(key) for key in ("model", "quantization", "adapter")}
        row["extraction"] = arm.runs[0].graded_by.extraction
        if arm is not first:
            row["time_overhead"] = ours / theirs - 1 if ours and theirs else None
            if groups:
                sides = (
                    item_means([a.outcomes], summary.METRICS["accuracy"]) for a in (first, arm)
                )
                row["by"] = break_down(groups, *sides)
        rows.append(row)
        if samples is not None and arm is not first and row["token_overhead"]["value"] > 0:
            rows += _matched_rows(arm, samples, baseline)
    return rows


def compare_models(arms: Sequence[Arm]) -> list[dict[str, Any]]:
    """Compare each model's and precision's vanilla arm with the first, where they pair."""
    firsts: dict[Any, dict[Any, Arm]] = defaultdict(dict)
    for arm in arms:
        if arm.is_plain:
            items = tuple(run.config["items_digest"] for run in arm.runs)
            alike = firsts[items, arm.settings["sampling.n"]]
            alike.setdefault((arm.model, arm.settings["precision"]), arm)
    members = list(next(iter(firsts.values()), {}).values())
    rows = compare(members) if len(members) > 1 else []
    return [row | {"baseline": members[0].name} for row in rows]


def _by_baseline(arms: Sequence[Arm]) -> list[list[Arm]]:
    """A controlled arm goes with the plain one that samples as it does, or else with the first."""
    plain = {arm.sampling: [arm] for arm in reversed(arms) if arm.is_plain}
    for arm in arms:
        if not arm.is_plain and arm.sampling in plain:
            plain[arm.sampling].append(arm)
    apart = [group for group in reversed(plain.values()) if group[1:] and group[0] is not arms[0]]
    rest = [arm for arm in arms if not any(arm is other for group in apart for other in group)]
    return [rest, *apart]


def compare_groups(arms: Sequence[Arm]) -> list[dict[str, Any]]:
    """Compare any arms, each with the vanilla arm of its model, precision and items."""
    groups = defaultdict(list)
    for arm in arms:
        items = tuple(run.config["items_digest"] for run in arm.runs)
        groups[arm.model, arm.settings["precision"], items, arm.outcomes_per_item].append(arm)
    rows = []
    for (*source, samples), members in groups.items():
        members.sort(key=lambda arm: (not arm.is_plain, arm.settings["policy.name"] != "vanilla"))
        pools = [
            others[0]
            for (*other, count), others in groups.items()
            if other == source and count > samples == 1 and others[0].is_plain
        ]
        for index, alike in enumerate(_by_baseline(members)):
            compared = compare(alike, pools[0] if pools and not index else None)
            rows += [row | {"baseline": alike[0].name, "precision": source[1]} for row in compared]
    return rows
