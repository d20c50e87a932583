"""Stored configs of earlier format versions, brought up to date."""

from typing import Any

ADDED: dict[str, dict[str, Any]] = {
    "sampling": {"top_k": 0, "top_p": 1.0, "presence_penalty": 0.0, "stop": []},
    "prompting": {"template_args": {}, "date": "2024-07-26"},
    "model": {"file": None, "adapter": None, "implementation": "auto", "long_rope": False},
    "policy": {"rewind": "fixed"},
    "data": {"extraction": "paper", "choices_column": None, "answer_format": "auto"},
}
"""Settings that version 1 lacks, at the values under which a run behaves as it did then."""


def upgraded(config: dict[str, Any]) -> dict[str, Any]:
    """`format_version` stays, since it tells what the file is."""
    # A study's `policy` holds overrides, and one that it lacks is null.
    implied = ADDED | ({"policy": {"rewind": None}} if config.get("command") == "study" else {})
    groups = {
        name: config[name] | {k: v for k, v in added.items() if k not in config[name]}
        for name, added in implied.items()
        if isinstance(config.get(name), dict)
    }
    return config | groups | {"rules": config.get("rules", 1)}


def without_implied(config: dict[str, Any]) -> dict[str, Any]:
    """The inverse of `upgraded`."""
    groups = {
        name: {k: v for k, v in config[name].items() if k not in added or added[k] != v}
        for name, added in ADDED.items()
    }
    return {k: v for k, v in (config | groups).items() if (k, v) != ("rules", 1)}
