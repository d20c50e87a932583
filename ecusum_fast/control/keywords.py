"""Sort the flat keywords of the Python interface into their groups of settings."""

from typing import Any

from ecusum_fast.errors import unknown
from ecusum_fast.policies.exits.settings import Exit
from ecusum_fast.settings.base import Settings


def distribute(keywords: dict[str, Any], **groups: Settings) -> dict[str, Any]:
    """Apply each keyword to the first group that has a field of that name."""
    left, changed = dict(keywords), {}
    for name, group in groups.items():
        mine = {key: left.pop(key) for key in type(group).model_fields if key in left}
        changed[name] = group.changed(**mine)
    for key in left:
        known = (field for group in groups.values() for field in type(group).model_fields)
        raise unknown("argument", key, dict.fromkeys(known))
    return changed


def take_prefixed(prefix: str, keywords: dict[str, Any]) -> dict[str, Any]:
    """Remove the keywords that begin with the prefix, and return them without it."""
    own = [key for key in keywords if key.startswith(prefix)]
    return {key.removeprefix(prefix): keywords.pop(key) for key in own}


def exit_from(default: Exit, given: str | Exit | None, keywords: dict[str, Any]) -> dict[str, Any]:
    """Return the values of an exit. The keywords that begin with `exit_` are taken for it."""
    values = dict(given if isinstance(given, Exit) else default)
    values |= {"name": given} if isinstance(given, str) else {}
    return values | take_prefixed("exit_", keywords)
