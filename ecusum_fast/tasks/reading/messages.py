"""Prompts that are lists of chat messages."""

import json
import unicodedata
from collections.abc import Mapping
from typing import Any

from ecusum_fast.errors import UsageError, unknown

Messages = list[dict[str, Any]]
SYSTEM_ROLES = "system", "developer"
_ROLES = *SYSTEM_ROLES, "user", "assistant", "tool", "function", "ipython", "context"


def is_messages(value: Any) -> bool:
    """Tell whether it is meant as messages. `read_messages` says if it is well formed."""
    listed = isinstance(value, list | tuple) and len(value) > 0
    return listed and isinstance(value[0], Mapping) and "role" in value[0]


def _text(content: Any) -> str | None:
    if isinstance(content, list) and all(isinstance(part, Mapping) for part in content):
        texts = [part.get("text") if part.get("type") == "text" else None for part in content]
        return "".join(map(str, texts)) if all(isinstance(t, str) for t in texts) else None
    return content if isinstance(content, str) else None


def read_messages(value: Any, where: str = "the prompt") -> Messages:
    """Return a checked copy, with each content as one string. Other keys go to the template."""
    messages = []
    for number, message in enumerate(value, start=1):
        fields = message if isinstance(message, Mapping) else {}
        # The assistant's is null after a turn that was all reasoning, or all calls of tools.
        said_nothing = fields.get("role") == "assistant" and fields.get("content") is None
        content = "" if said_nothing else _text(fields.get("content"))
        if not isinstance(fields.get("role"), str) or content is None:
            raise UsageError(f"{where}: message {number} needs a role, and text as its content")
        role = unicodedata.normalize("NFKC", fields["role"]).strip().lower()
        if role not in _ROLES:
            raise UsageError(f"{where}: {unknown('role', fields['role'], _ROLES)}")
        # Parquet gives every message the keys of all the others, as nulls.
        others = {key: fields[key] for key in fields if fields[key] is not None}
        messages.append({"role": role} | others | {"role": role, "content": content})
    return messages


def messages_text(messages: Messages) -> str:
    """Return a trace's `prompt`: a lone question as it is, and any more as JSON."""
    if [message["role"] for message in messages] == ["user"]:
        return messages[0]["content"]
    return json.dumps(messages, ensure_ascii=False, default=str)
