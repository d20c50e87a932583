"""Whether a run that holds some traces can go on, and under which settings."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.jobs.job import RULES, Job
from ecusum_fast.policies import BUILT_IN, ECusumPolicy, Policy
from ecusum_fast.tasks.reasoning.markup import Markup
from ecusum_fast.traces.storage.configs import CONFIG, read_config
from ecusum_fast.traces.store import TraceStore


def as_begun(job: Job, *folders: Path) -> Job:
    """Give the job the values that were the defaults when an earlier release began its work.

    The first of `folders` that holds any traces decides.
    """
    begun = (path for path in folders if (path / CONFIG).exists() and any(path.rglob("*.parquet")))
    config: dict[str, Any] = next(map(read_config, begun), {"rules": RULES})
    if config["rules"] == RULES:
        return job
    if job.sampling.stop_in == "auto":
        job = job.changed(sampling=job.sampling.changed(stop_in=config["sampling"]["stop_in"]))
    if job.exit.ending == "auto":
        job = job.changed(exit=job.exit.changed(ending="answer"))
    if config["rules"] == 1:
        job = job.changed(data=job.data.changed(extraction=config["data"]["extraction"]))
    return job


def _can_end(policy: Policy) -> bool:
    """Tell whether the policy may close the reasoning and ask for the answer."""
    own = type(policy) not in map(type, BUILT_IN.values())
    return own or getattr(policy, "fallback", False) or policy.name in ("terminate", "early_exit")


def _changed_rule(job: Job, rules: int, markup: Markup) -> str | None:
    """Name a rule that acts in this job, and has changed since that version of the rules."""
    ends, has_budget = _can_end(job.policy), job.reasoning.budget is not None
    if rules < 2 and isinstance(job.policy, ECusumPolicy):
        return "a marker now follows the end of a sentence"
    if rules < 3 and ends:
        return "an ending now spares a reply, and asks for a box only where the prompt does"
    if rules < 4 and (ends or has_budget or job.exit.probes):
        spaces = {("", "")} if has_budget else set()
        spaces |= {("\n", "")} if ends or job.exit.exits else set()
        if (now := markup.turns.space_around_closing) and spaces - {now}:
            return "the reasoning is now closed as the chat template spells it"
        if markup.closing.takes_words or (markup.found and not markup.opening.atoms):
            return "this model's reasoning tags are now read differently"
    return None


def require_same_rules(
    job: Job, store: TraceStore, markup: Markup, prompts: Sequence[Sequence[int]]
) -> None:
    """Refuse to add traces that would be decoded by other rules than the stored ones."""
    run = store.folder.parent
    change = _changed_rule(job, read_config(run)["rules"], markup)
    rescued = (
        {index for index, tokens in store.column("rescue_tokens") if tokens is not None}
        if job.rescues
        else ()
    )
    for index, prompt_ids in store.column("prompt_ids"):
        if not (change or index in rescued) and prompt_ids != list(
            prompts[index // job.sampling.n]
        ):
            change = f"the prompt of sequence {index} now has other tokens"
    if change:
        raise UsageError(
            f"the rest of '{run}' would be decoded by other rules than its start: {change}. It is "
            "left as it is. Finish it with the release and the model that began it, or start "
            "again with another out=."
        )
