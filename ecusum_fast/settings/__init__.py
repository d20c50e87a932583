"""Validated settings. They are plain objects, so the library needs no Hydra."""

from ecusum_fast.settings.base import Plugin, Settings
from ecusum_fast.settings.groups import (
    DEFAULT_MODEL,
    MAX_WINDOW,
    PROMPT_DATE,
    Backend,
    DecoderSettings,
    EngineSettings,
    ModelSettings,
    Precision,
    Reasoning,
    Sampling,
    Score,
)

__all__ = [
    "DEFAULT_MODEL",
    "MAX_WINDOW",
    "PROMPT_DATE",
    "Backend",
    "DecoderSettings",
    "EngineSettings",
    "ModelSettings",
    "Plugin",
    "Precision",
    "Reasoning",
    "Sampling",
    "Score",
    "Settings",
]
