"""Stored configs of earlier format versions, brought up to date."""

from typing import Any

ADDED: dict[str, dict[str, Any]] = {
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
ADDED_GROUPS: dict[str, dict[str, Any]] = {
    "reasoning": {"tags": "auto", "budget": None},
    "exit": {"name": "none"},
}
_ADDED_TO_ENDINGS = {"reply_tokens": 1024, "loop_tokens": 512}


def upgraded(config: dict[str, Any]) -> dict[str, Any]:
    """`format_version` stays, since it tells what the file is."""
    implied = dict(ADDED)
    if config.get("command") == "study":  # Its `policy` holds overrides, null if there is none.
        implied["policy"] = dict.fromkeys(ADDED["policy"])
    elif isinstance(config.get("policy"), dict) and "cue" in config["policy"]:
        implied["policy"] = ADDED["policy"] | _ADDED_TO_ENDINGS
    stops = isinstance(config.get("sampling"), dict) and config["sampling"].get("stop")
    implied["sampling"] = ADDED["sampling"] | {"stop_in": "all" if stops else "auto"}
    groups = {
        name: config[name] | {k: v for k, v in added.items() if k not in config[name]}
        for name, added in implied.items()
        if isinstance(config.get(name), dict)
    }
    groups |= {name: dict(group) for name, group in ADDED_GROUPS.items() if name not in config}
    return config | groups | {"rules": config.get("rules", 1)}
