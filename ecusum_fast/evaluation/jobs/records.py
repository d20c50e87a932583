"""What a run says of itself: each start's versions and hardware, and at its end the summary."""

from pathlib import Path
from typing import Any

from ecusum_fast.control.calibration.bounds import Promise, tokenizer_fingerprint
from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.jobs.job import Job
from ecusum_fast.evaluation.jobs.summary import summarise
from ecusum_fast.monitor.detectors import Random
from ecusum_fast.settings import Sampling
from ecusum_fast.tasks.vocabulary import Vocabulary
from ecusum_fast.traces.schema import Outcome
from ecusum_fast.traces.storage import configs
from ecusum_fast.traces.storage.configs import package_versions
from ecusum_fast.traces.storage.formats import read_document, write_document
from ecusum_fast.traces.store import REMOTE_COUNTS, STEP_COUNTS, TraceStore

_ALWAYS_SHOWN = "temperature", "max_new_tokens"


def describe_control(job: Job, promise: Promise | None) -> str:
    """Return the line that says, at a start, what may change the model's text."""
    parts = []
    if job.policy.name != "vanilla":
        detector, calibrated = job.detector, promise and "false_alarm_rate" in promise.bounds
        how = f"at tau={detector.threshold:.4g}{'' if calibrated else ' (not calibrated)'}"
        how = f"like those of {detector.like}" if isinstance(detector, Random) else how
        parts.append(
            f"policy={job.policy.name} acts on the alarms of detector={detector.name}, {how}"
        )
    if job.exit.probes and job.exit.prompts != "none":
        parts.append(f"exit={job.exit.name} probes the reasoning")
    if job.reasoning.budget is not None:
        parts.append(f"reasoning is closed after {job.reasoning.budget} tokens")
    if job.vote.is_on:
        parts.append(f"vote={job.vote.name} stops an item's samples")
    if job.policy.name == "vanilla":
        parts.insert(0, "vanilla" + ", and the monitor only records" * job.monitor)
    usual = Sampling(temperature=1, min_p=0)
    keys = (k for k, v in job.sampling if v != getattr(usual, k) or k in _ALWAYS_SHOWN)
    sampling = " ".join(f"{key}={getattr(job.sampling, key)}" for key in keys)
    return f"Control: {'; '.join(parts)}. Sampling: {sampling}"


def runtime_of(job: Job, engine: dict[str, Any], vocabulary: Vocabulary) -> dict[str, Any]:
    """Return the engine's description, with what the tokenizer adds to it."""
    return engine | {
        "reasoning_tags": vocabulary.markup(job.reasoning.tags).describe(),
        "tokenizer": tokenizer_fingerprint(vocabulary.encode),
    }


def note_runtime(out: Path, runtime: dict[str, Any], resuming: bool) -> None:
    """Add this start's versions and hardware to those of the earlier ones."""
    path = out / configs.VERSIONS
    starts = read_document(path)["starts"] if resuming and path.exists() else []
    if starts and (before := starts[0]["runtime"]["precision"]) != runtime["precision"]:
        raise UsageError(
            f"'{out}' was begun in {before}, and precision=auto means {runtime['precision']} here. "
            f"Add precision={before} to resume it, or choose another out=."
        )
    first = starts[0]["runtime"] if starts else runtime
    served = [(each["kind"], each["model"]) for r in (first, runtime) if (each := r.get("remote"))]
    if len(set(served)) > 1:
        raise UsageError(
            f"'{out}' was begun with '{served[0][1]}' on {served[0][0]}, and would go on with "
            f"'{served[1][1]}' on {served[1][0]}. It is left as it is. Choose another out=."
        )
    # Before it was recorded, NF4 on a GPU had FP16 activations.
    once = "float16" if first["precision"] == "nf4" and first.get("device") != "cpu" else None
    if "dtype" in runtime and (then := first.get("dtype", once)) not in (None, runtime["dtype"]):
        raise UsageError(
            f"'{out}' was begun with {then} activations, and would go on with {runtime['dtype']}. "
            "It is left as it is. Start again with another out=."
        )
    if starts and starts[0]["runtime"].get("adapter") != runtime["adapter"]:
        raise UsageError(
            f"'{out}' was begun with the adapter {starts[0]['runtime'].get('adapter')}, and "
            f"would go on with {runtime['adapter']}. Choose another out=."
        )
    write_document(
        path, {"starts": [*starts, {"versions": package_versions(), "runtime": runtime}]}
    )


def note_rescuer(out: Path, rescuer: dict[str, Any]) -> None:
    """Record the second model beside the latest start. It must be the one of any earlier start."""
    starts = read_document(path := out / configs.VERSIONS)["starts"]
    for before in (start["rescuer"] for start in starts if "rescuer" in start):
        then, now = (r.get("remote", {}).get("model", r["precision"]) for r in (before, rescuer))
        if then != now:
            raise UsageError(
                f"the rescue in '{out}' was begun with {then}, and would go on with {now}. It is "
                "left as it is. Choose another out=."
            )
    starts[-1]["rescuer"] = rescuer
    write_document(path, {"starts": starts})


def write_summary(job: Job, out: Path, outcomes: list[Outcome], **more: Any) -> dict[str, Any]:
    starts = read_document(out / configs.VERSIONS)["starts"]
    seconds, wall_seconds, counts = TraceStore(out).spent()
    requests, retries, entropies, exact = (counts[name] or 0 for name in REMOTE_COUNTS)
    summary = {
        "command": job.command,
        "model": job.model.path,
        "data": job.data.name,
        "policy": job.policy.name,
        "detector": job.detector.name,
        "seed": job.seed,
        **more,
        "extraction": job.data.extraction,
        **summarise(outcomes, seconds, job.vote),
        "wall_seconds": wall_seconds,
        **{name: counts[name] for name in STEP_COUNTS},
        **starts[-1]["runtime"],
        "fallbacks": {k: v for start in starts for k, v in start["runtime"]["fallbacks"].items()},
    }
    for rescuer in (start["rescuer"] for start in starts if "rescuer" in start):
        summary["rescuer"] = rescuer
        summary["fallbacks"] |= {f"{k} in the rescue": v for k, v in rescuer["fallbacks"].items()}
    if "remote" in summary:
        share = exact / entropies if entropies else None
        summary["remote"] |= {"requests": requests, "retries": retries, "exact_entropy": share}
    return write_document(out / configs.SUMMARY, summary)
