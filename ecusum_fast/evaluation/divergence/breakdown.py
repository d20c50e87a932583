"""The figures of `divergence.json`. Each is a ratio of sums, with an interval over items."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import count, takewhile
from typing import Any

import numpy as np

from ecusum_fast.evaluation.analysis.statistics import interval

Row = dict[str, Any]
OUTCOMES = "healthy", "wrong", "truncated", "stopped"
_FIRST_BIN = 32  # tokens; each later bin of positions is as long as all before it
_LISTED = 12
_LEAST_COUNT = 20  # of a token whose own KL is ranked


def _quotient(top: np.ndarray, bottom: np.ndarray, axis: int = -1) -> np.ndarray:
    return top.sum(axis=axis) / np.maximum(bottom.sum(axis=axis), 1e-30)


def _estimate(*columns: np.ndarray, statistic: Callable[..., Any] = _quotient) -> dict[str, Any]:
    """One item tells nothing of the spread."""
    found: dict[str, Any] = interval(*columns, statistic=statistic)
    return found if len(columns[0]) > 1 else found | {"low": None, "high": None}


def _by_item(parts: Iterable[tuple[Row, Any]]) -> dict[str, np.ndarray]:
    """Sum each item's tokens, KL and agreements, over that slice or mask of its traces."""
    sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(3))
    for row, where in parts:
        if len(kl := row["kl"][where]):
            sums[row["item_id"]] += len(kl), kl.sum(dtype=float), row["same_top"][where].sum()
    return dict(sums)


def _group(parts: Iterable[tuple[Row, Any]]) -> dict[str, Any] | None:
    if not (sums := _by_item(parts)):
        return None
    tokens, kl, same = np.transpose([*sums.values()])
    counts = {"items": len(sums), "tokens": int(tokens.sum())}
    return counts | {"kl": _estimate(kl, tokens), "same_top": _estimate(same, tokens)}


def _named(groups: dict[str, Any]) -> list[dict[str, Any]]:
    return [{"name": name} | group for name, group in groups.items() if group]


def _by_position(rows: list[Row]) -> Iterator[dict[str, Any]]:
    longest = max(len(row["kl"]) for row in rows)
    starts = [0, *takewhile(longest.__gt__, (_FIRST_BIN << power for power in count()))]
    for start, end in zip(starts, [*starts[1:], longest], strict=True):
        group = _group((row, slice(start, end)) for row in rows) or {}
        yield {"name": f"{start:,} to {end - 1:,}", "start": start, "end": end} | group


def _by_alarm(rows: list[Row]) -> dict[str, Any]:
    alarmed = [row for row in rows if row["alarm_at"] is not None]
    before = [(row, slice(row["alarm_at"])) for row in alarmed]
    after = [(row, slice(row["alarm_at"], None)) for row in alarmed]
    quiet = ((row, slice(None)) for row in rows if row["alarm_at"] is None)
    groups = {"no alarm": _group(quiet), "before the alarm": _group(before)}
    groups["after the alarm"] = _group(after)
    early, late, change = _by_item(before), _by_item(after), None
    if both := [item for item in early if item in late]:

        def difference(*sums: np.ndarray, axis: int = -1) -> np.ndarray:
            return _quotient(sums[3], sums[2], axis) - _quotient(sums[1], sums[0], axis)

        columns = np.transpose([[*early[item][:2], *late[item][:2]] for item in both])
        change = _estimate(*columns, statistic=difference)
    return {"by_alarm": _named(groups), "kl_change_at_alarm": change}


def _gain(rows: list[Row], ids: list[int]) -> dict[str, Any]:
    """Return how often each model expects these tokens, in 1,000 positions."""
    sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(3))
    for row in rows:
        chosen = np.isin(row["mass_ids"], ids)
        masses = (row[name][chosen].sum() for name in ("original_mass", "given_mass"))
        sums[row["item_id"]] += len(row["kl"]) / 1000, *masses
    thousands, original, given = np.transpose([*sums.values()])
    return {
        "original_rate": float(_quotient(original, thousands)),
        "given_rate": float(_quotient(given, thousands)),
        "gain": _estimate(given - original, original) if original.any() else None,
    }


def _by_token(rows: list[Row], spell: Callable[[int], str]) -> dict[str, Any]:
    size = 1 + max(row[name].max(initial=0) for row in rows for name in ("mass_ids", "token_ids"))
    change, kl, counts = np.zeros((3, size))
    for row in rows:
        change[row["mass_ids"]] += row["given_mass"] - row["original_mass"]
        np.add.at(kl, row["token_ids"], row["kl"])
        np.add.at(counts, row["token_ids"], 1)

    def ranked(values: np.ndarray, figures: Callable[[int], Any]) -> list[dict[str, Any]]:
        ids = np.argsort(-values, kind="stable")[:_LISTED].tolist()
        return [{"name": spell(i), "id": i} | figures(i) for i in ids if values[i] > 0]

    def where_written(token: int) -> Any:
        return _group((row, row["token_ids"] == token) for row in rows)

    return {
        "gained": ranked(change, lambda token: _gain(rows, [token])),
        "lost": ranked(-change, lambda token: _gain(rows, [token])),
        "highest_kl": ranked(kl / counts.clip(1) * (counts >= _LEAST_COUNT), where_written),
    }


def break_down(
    rows: list[Row], words: dict[str, list[int]], spell: Callable[[int], str]
) -> dict[str, Any]:
    """`rows` are those of `store.Positions`, and `words` has the tokens of each hesitation word."""
    whole = _group((row, slice(None)) for row in rows) or {}
    values = np.concatenate([row["kl"] for row in rows])
    quantiles = np.quantile(values, [0.5, 0.9, 0.99, 1]).tolist()
    outcomes = {
        name: _group((row, slice(None)) for row in rows if row["outcome"] == name)
        for name in OUTCOMES
    }
    spelled = {"all": sorted({token for ids in words.values() for token in ids})} | words
    return {
        **{key: whole[key].pop("value") for key in ("kl", "same_top")},
        "tokens": whole["tokens"],
        "n": len(rows),
        "items": whole["items"],
        "intervals": {key: whole[key] for key in ("kl", "same_top")},
        "kl_quantiles": dict(zip(("median", "p90", "p99", "max"), quantiles, strict=True)),
        "by_position": list(_by_position(rows)),
        "by_outcome": _named(outcomes),
        **_by_alarm(rows),
        "hesitation": _named({word: ids and _gain(rows, ids) for word, ids in spelled.items()}),
        "by_token": _by_token(rows, spell),
    }
