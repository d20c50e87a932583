"""Bring the configs, calibrations and traces of earlier format versions up to date."""

from typing import Any

from ecusum_fast.settings.base import plain_target
from ecusum_fast.tasks.reasoning.text import split_text
from ecusum_fast.traces.trace import FINISHED

_ADDED: dict[str, dict[str, Any]] = {
    "sampling": {"top_k": 0, "top_p": 1.0, "presence_penalty": 0.0, "stop": []}
    | {"repetition_penalty": 1.0, "frequency_penalty": 0.0, "stop_token_ids": [], "logprobs": 0}
    | {"skip_special_tokens": True},
    "engine": {"kv_dtype": "auto"},
    "prompting": {"template_args": {}, "date": "2024-07-26"},
    "model": {"file": None, "adapter": None, "implementation": "auto", "long_rope": False}
    | {"expand": "auto", "product": "auto", "config": None},
    "policy": {"rewind": "fixed", "ending": "auto"},
    "data": {"extraction": "paper", "choices_column": None, "answer_format": "auto"}
    | {"context_column": None},
}
"""Settings that an earlier version lacks, at the values that its runs imply."""
_ADDED_GROUPS: dict[str, dict[str, Any]] = {
    "reasoning": {"tags": "auto", "budget": None},
    "exit": {"name": "none"},
    "remote": {"url": None},
    "vote": {"name": "none"},
    "rescue": {},
}
_ADDED_TO_ENDINGS = {"reply_tokens": 1024, "loop_tokens": 512}


def upgraded(config: dict[str, Any]) -> dict[str, Any]:
    """Return a run's config with today's keys. `format_version` stays, to tell what the file is."""
    implied = dict(_ADDED)
    if config.get("command") == "study":  # Its `policy` holds overrides, null if there is none.
        implied["policy"] = dict.fromkeys(_ADDED["policy"])
    elif isinstance(config.get("policy"), dict) and "cue" in config["policy"]:
        implied["policy"] = _ADDED["policy"] | _ADDED_TO_ENDINGS
    stops = isinstance(config.get("sampling"), dict) and config["sampling"].get("stop")
    implied["sampling"] = _ADDED["sampling"] | {"stop_in": "all" if stops else "auto"}
    groups = {
        name: config[name] | {k: v for k, v in added.items() if k not in config[name]}
        for name, added in implied.items()
        if isinstance(config.get(name), dict)
    }
    if target := groups.get("policy", {}).get("_target_"):
        groups["policy"]["_target_"] = plain_target(target)
    if groups.get("model", {}).pop("dequantize", None):
        groups["model"]["expand"] = True
    groups |= {name: dict(group) for name, group in _ADDED_GROUPS.items() if name not in config}
    added = {"rules": 1, "plain_scores": False}
    return config | groups | {key: config.get(key, value) for key, value in added.items()}


def upgraded_origin(origin: dict[str, Any]) -> dict[str, Any]:
    """Complete a calibration's origin. If it knew the sampling, then that had no more keys."""
    implied = (
        _ADDED["sampling"] | _ADDED["engine"] | {"thinking_budget": "none", "engine": "native"}
    )
    return origin if origin.get("temperature") is None else implied | origin


def older_parts(text: str, pieces: list[str], finish_reason: str) -> dict[str, Any]:
    """Return the reasoning and the reply of a trace that was stored without them.

    One that shows no tag and was cut short may have been in a block that its prompt opened.
    """
    spelled = "".join(pieces[: -1 if finish_reason == "eos" else None])  # with special tokens
    parts = split_text(text) or split_text(spelled)
    if parts is None and finish_reason not in FINISHED:
        return {}
    reasoning, reply = parts or ("", text)
    return {"reasoning": reasoning, "reply": reply, "no_reply": bool(parts) and not reply.strip()}
