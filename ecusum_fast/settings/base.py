"""What all settings share: validation, with messages in the user's terms."""

import importlib
import re
from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from ecusum_fast.errors import UsageError, unknown


class Settings(BaseModel):
    """Frozen, and strict about unknown keys."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        validate_by_name=True,
        serialize_by_alias=True,
        coerce_numbers_to_str=True,
    )

    @classmethod
    def parse(cls, values: Mapping[str, Any], prefix: str = "") -> Self:
        """Validate `values`. A mistake raises `UsageError`, with keys named below `prefix`."""
        try:
            return cls.model_validate(dict(values))
        except ValidationError as error:
            problems = [cls._describe(problem, prefix) for problem in error.errors()]
            raise UsageError("\n".join(problems)) from None

    @classmethod
    def _describe(cls, problem: Any, prefix: str) -> str:
        path = [str(part) for part in (prefix, *problem["loc"]) if part != ""]
        key, message = ".".join(path), problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "extra_forbidden":
            owner: Any = cls
            for part in problem["loc"][:-1]:
                owner = owner.model_fields[part].annotation
            fields = owner.model_fields.items()
            return str(unknown("setting", key, (field.alias or name for name, field in fields)))
        if problem["type"] == "value_error":
            return f"{key}: {message}" if key and not message.startswith(key) else message
        if problem["type"] == "missing":
            return f"{key} is required: add {key}=..."
        return f"{key}={problem['input']!r}: {message[0].lower()}{message[1:]}"

    @classmethod
    def take(cls, config: dict[str, Any]) -> Self:
        """Validate this class's keys of a wider config, and remove them from it."""
        return cls.parse({key: config.pop(key) for key in cls.model_fields if key in config})

    def changed(self, **changes: Any) -> Self:
        """Return a validated copy with some fields replaced."""
        return self.parse({**dict(self), **changes})


def plain_target(target: str) -> str:
    """Name a built-in policy by its package alone, so that no config depends on its file."""
    return re.sub(r"^(ecusum_fast\.policies)\.\w+(?=\.)", r"\1", target)


class Plugin(Settings):
    """Settings that bring their own class, which a config names in `_target_`."""

    name: str

    @classmethod
    def build(cls, values: Mapping[str, Any], prefix: str) -> Self:
        values = dict(values)
        target = plain_target(str(values.pop("_target_", "")))
        module, _, attribute = target.rpartition(".")
        try:
            kind = getattr(importlib.import_module(module), attribute)
        except (ImportError, AttributeError, ValueError) as error:
            raise UsageError(
                f"{prefix}._target_: cannot import '{target}' ({error}). "
                "Give a module and a class, with the module installed or on PYTHONPATH."
            ) from None
        if not (isinstance(kind, type) and issubclass(kind, cls)):
            raise UsageError(f"{prefix}._target_: '{target}' is not a subclass of {cls.__name__}")
        return kind.parse(values, prefix)

    def describe(self) -> dict[str, Any]:
        """Return the settings in the form that `build` takes."""
        target = plain_target(f"{type(self).__module__}.{type(self).__qualname__}")
        return {"_target_": target, **self.model_dump(mode="json")}
