"""The keys of `audit`, and the job that each candidate stands for."""

import re
from typing import Any, Self

from pydantic import Field, model_validator

from ecusum_fast.errors import UsageError, unknown
from ecusum_fast.evaluation.jobs.job import Job, digest
from ecusum_fast.settings import EngineSettings, ModelSettings, RemoteSettings
from ecusum_fast.settings.base import Settings

REFERENCE = "reference"
_OF_ONE_CHECKPOINT = "revision", "file", "config", "adapter"


class AuditSettings(Settings):
    candidates: list[dict[str, Any]] = Field(default_factory=list)
    runs: list[str | list[str]] | None = Field(default=None, min_length=2)
    names: list[str] | None = None
    margin: float = Field(default=0.03, ge=0, lt=1)
    delta: float = Field(default=0.05, gt=0, lt=1)
    by: str | None = None
    kl_traces: int = Field(default=24, ge=0)
    noise: bool = True
    max_traces: int = Field(default=20, ge=0)

    @model_validator(mode="after")
    def _is_live_or_not(self) -> Self:
        if bool(self.candidates) == bool(self.runs):
            raise ValueError(
                "`audit` needs either candidates, as in 'candidates=[{name:nf4,precision:nf4}]', "
                "or finished runs, as in 'runs=[A,B]'"
            )
        if self.names and not self.runs:
            raise ValueError("names goes with runs. Each candidate has its own name.")
        return self


def folder_name(name: str) -> str:
    """Return a name that any file system takes, and that no other name gets."""
    plain = re.sub(r"[^a-z0-9_+-]", "_", name.lower())[:40]
    return name if plain == name else f"{plain}-{digest(name)[:6]}"


def _candidate_job(reference: Job, keys: dict[str, Any]) -> Job:
    """What the keys leave out is the reference's, unless it goes with weights that they replace."""
    homes = {key: ("model", key) for key in ModelSettings.model_fields}
    homes |= {key: ("engine", key) for key in EngineSettings.model_fields}
    homes |= {f"remote_{key}": ("remote", key) for key in RemoteSettings.model_fields}
    homes |= {key: ("", key) for key in ("precision", "backend", "device")}
    changes: dict[str, dict[str, Any]] = {"": {}, "model": {}, "engine": {}, "remote": {}}
    for key, value in keys.items():
        if key not in homes:
            raise unknown("key", key, homes)
        changes[homes[key][0]][homes[key][1]] = value

    precision, model = reference.precision, dict(reference.model)
    engine, remote = dict(reference.engine), dict(reference.remote)
    if keys.get("path", model["path"]) != model["path"]:
        model |= dict.fromkeys(_OF_ONE_CHECKPOINT)
    if precision == "nf4" and keys.keys() & {"path", "file"}:
        precision = "auto"
    if keys.get("remote_url"):
        precision, engine["kv_dtype"], model["adapter"] = "auto", "auto", None
        remote |= {"kind": "auto", "model": None}
    elif changes[""] or changes["model"] or changes["engine"]:
        remote = {}
    groups = {"model": model, "engine": engine, "remote": remote}
    changed = {name: values | changes[name] for name, values in groups.items()}
    return reference.changed(**{"precision": precision} | changes[""] | changed)


def _with_own_key(
    server: RemoteSettings, name: str, earlier: list[RemoteSettings]
) -> RemoteSettings:
    """A known address keeps its key, and any other after the first takes its candidate's name."""
    for known in earlier:
        if set(server.urls) <= set(known.urls):
            return server.changed(key_name=known.key_name)
    taken = [known.key_variable for known in earlier if known.url]
    server = server.changed(key_name=name) if taken else server
    if server.key_variable in taken:
        raise UsageError(
            f"the candidate {name} would get another server's key, {server.key_variable}. Give it "
            "another name, or a remote_key_name."
        )
    return server


def candidate_jobs(reference: Job, candidates: list[dict[str, Any]]) -> dict[str, Job]:
    """Return each candidate's job, by its name. No server gets a key that is meant for another."""
    jobs: dict[str, Job] = {}
    servers = [reference.remote]
    if reference.rescues and reference.rescue.remote_url:  # It has one key, whoever hands over.
        servers.append(reference.second_job().remote)
        rescue = reference.rescue.changed(remote_key_name=servers[-1].key_name or "")
        reference = reference.changed(rescue=rescue)
    for entry in candidates:
        keys = {key: value for key, value in entry.items() if key != "name"}
        name = str(entry.get("name", "")).strip()
        if not name or name in (REFERENCE, *jobs):
            raise UsageError(f"candidates: each needs a name of its own, and '{name}' is not one")
        try:
            job = _candidate_job(reference, keys)
        except UsageError as error:
            raise UsageError(f"the candidate {name}: {error}") from None
        if job.remote.url and "remote_key_name" not in keys:
            job = job.changed(remote=_with_own_key(job.remote, name, servers))
            servers.append(job.remote)
        jobs[name] = job
    return jobs
