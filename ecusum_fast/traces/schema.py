"""A trace as a row of Parquet, and back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pyarrow as pa

from ecusum_fast.monitor.scores import PLAIN_SCORES, SCORES
from ecusum_fast.policies.exits.probe import Probe
from ecusum_fast.traces.likeliest import Likeliest
from ecusum_fast.traces.storage.migration import older_parts
from ecusum_fast.traces.trace import FINISHED, Intervention, Tokens, Trace

SEVERE_LOOP = 0.3

_TOKEN_FIELDS = [
    ("token_ids", pa.list_(pa.int32())),
    ("pieces", pa.list_(pa.string())),
    *((name, pa.list_(pa.float32())) for name in SCORES),
    ("forced", pa.list_(pa.bool_())),
    *((name, pa.list_(pa.float32())) for name in PLAIN_SCORES),
]
_INTERVENTION = pa.struct(
    [
        ("position", pa.int32()),
        ("action", pa.string()),
        ("reset", pa.bool_()),
        ("injected", pa.int32()),
        ("dropped", pa.struct(_TOKEN_FIELDS)),
    ]
)
_PROBE = pa.struct(
    [
        ("position", pa.int32()),
        ("answer", pa.string()),
        ("logprob", pa.list_(pa.float32())),
        ("token_ids", pa.list_(pa.int32())),
        ("cost", pa.int32()),
    ]
)
SCHEMA = pa.schema(
    [
        ("index", pa.int64()),
        ("item_id", pa.string()),
        ("sample", pa.int32()),
        ("prompt", pa.string()),
        ("prompt_ids", pa.list_(pa.int32())),
        ("text", pa.string()),
        ("answer", pa.string()),
        ("gold", pa.string()),
        ("correct", pa.bool_()),
        ("grading_timed_out", pa.bool_()),
        ("grading_error", pa.string()),
        ("finish_reason", pa.string()),
        ("error", pa.string()),
        ("generated_tokens", pa.int64()),
        ("reused_tokens", pa.int64()),
        ("settings", pa.string()),
        ("reasoning", pa.string()),
        ("reply", pa.string()),
        ("no_reply", pa.bool_()),
        ("reasoning_spans", pa.list_(pa.list_(pa.int32()))),
        *_TOKEN_FIELDS,
        ("alarms", pa.list_(pa.int32())),
        ("interventions", pa.list_(_INTERVENTION)),
        ("probes", pa.list_(_PROBE)),
        ("probe_tokens", pa.int64()),
        ("exit_position", pa.int32()),
        ("rescue_tokens", pa.int64()),
        ("top_ids", pa.list_(pa.list_(pa.int32()))),
        ("top_logprobs", pa.list_(pa.list_(pa.float32()))),
        # These follow from the rest. They let a summary skip the long columns.
        ("kept_tokens", pa.int64()),
        ("intervention_count", pa.int32()),
        ("consecutive_repetition", pa.float64()),
        ("mean_logprob", pa.float64()),
        ("reasoning_tokens", pa.int64()),
    ]
)


@dataclass(frozen=True, slots=True)
class Outcome:
    """A trace's short columns: all that summaries and comparisons need."""

    index: int
    item_id: str
    sample: int
    prompt: str | None
    answer: str | None
    gold: str | None
    correct: bool | None
    finish_reason: str
    error: str | None
    generated_tokens: int
    reused_tokens: int
    alarms: list[int]
    kept_tokens: int
    intervention_count: int
    consecutive_repetition: float
    mean_logprob: float | None
    reasoning_tokens: int | None = None  # None where an older file does not tell
    no_reply: bool | None = None
    probe_tokens: int | None = None  # None in an older file, which took no probes
    exit_position: int | None = None
    grading_timed_out: bool | None = None
    grading_error: str | None = None
    rescue_tokens: int | None = None

    @property
    def verdict(self) -> bool | None:
        """Tell whether it is right. None means ungraded, ungradable or ended in an error."""
        return None if self.error or self.grading_timed_out or self.grading_error else self.correct

    @property
    def truncated(self) -> bool:
        return self.finish_reason == "length"

    @property
    def finished(self) -> bool:
        return self.finish_reason in FINISHED

    @property
    def severe_loop(self) -> bool:
        return self.consecutive_repetition > SEVERE_LOOP


def completed(rows: pa.Table) -> pa.Table:
    """Return stored rows, with nulls in the columns that are newer than their file."""
    column = rows.schema.get_field_index("interventions")  # Its parts have gained columns too.
    steps = SCHEMA.field("interventions")
    rows = rows.set_column(column, steps, rows[column].cast(steps.type))
    return pa.concat_tables([SCHEMA.empty_table(), rows], promote_options="default")


def to_table(traces: Sequence[Trace]) -> pa.Table:
    from ecusum_fast.traces.repetition import consecutive_repetition

    rows = []
    for trace in traces:
        drawn = trace.logprob[~trace.forced]
        steps = [vars(step) | {"dropped": vars(step.dropped)} for step in trace.interventions]
        derived = {
            "kept_tokens": len(trace.token_ids),
            "intervention_count": len(steps),
            "consecutive_repetition": consecutive_repetition(trace.token_ids),
            "mean_logprob": float(drawn.mean()) if len(drawn) and trace.has_entropy else None,
            "reasoning_tokens": trace.reasoning_tokens,
        }
        nested = {"interventions": steps, "probes": list(map(vars, trace.probes))}
        if listed := trace.likeliest:
            nested |= {"top_ids": list(listed.top_ids), "top_logprobs": list(listed.top_logprobs)}
        rows.append(vars(trace) | derived | nested)
    return pa.Table.from_pylist(rows, SCHEMA)


def _token_columns(row: Any) -> dict[str, Any]:
    """`row` is an Arrow struct. Scores become arrays without passing through Python floats."""
    names = *SCORES, "forced", *(name for name in PLAIN_SCORES if row[name].is_valid)
    arrays = {name: np.array(row[name].values) for name in names}
    lists = {name: row[name].values.to_pylist() for name in ("token_ids", "pieces")}
    return arrays | lists


def _likeliest(row: Any) -> dict[str, Any]:
    if not row["top_ids"].is_valid:
        return {}
    shape = (count := len(row["top_ids"])), -1 if count else 0
    return {
        name: np.array(row[name].values.flatten()).reshape(shape) for name in Likeliest._fields[1:]
    }


def from_batch(batch: pa.RecordBatch) -> Iterator[Trace]:
    long = {name for name, _ in _TOKEN_FIELDS} | {"interventions", *Likeliest._fields}
    short = batch.select([field.name for field in fields(Trace) if field.name not in long])
    for row, values in zip(batch.to_struct_array(), short.to_pylist(), strict=True):
        steps = [
            Intervention(
                **{
                    name: step[name].as_py() for name in ("position", "action", "reset", "injected")
                },
                dropped=Tokens(**_token_columns(step["dropped"])),
            )
            for step in row["interventions"]
        ]
        columns = _token_columns(row)
        if values["reply"] is None:
            values |= older_parts(values["text"], columns["pieces"], values["finish_reason"])
        values["probes"] = [Probe(**probe) for probe in values["probes"] or ()]
        values["probe_tokens"] = values["probe_tokens"] or 0
        yield Trace(**values, **columns, **_likeliest(row), interventions=steps)
