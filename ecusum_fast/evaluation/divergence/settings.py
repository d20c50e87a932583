"""The two sides of a comparison. What the user leaves open is as it was in the run."""

from pathlib import Path
from typing import Any

from pydantic import Field

from ecusum_fast.errors import UsageError
from ecusum_fast.policies import MarkerPenalty
from ecusum_fast.settings import Backend, DecoderSettings, ModelSettings, Precision
from ecusum_fast.settings.base import Settings
from ecusum_fast.traces.storage import configs


class Original(Settings):
    path: str | None = None  # where the run's model is now
    device: str | None = None


class DivergenceSettings(Settings):
    traces: str
    limit: int | None = Field(default=None, ge=1)
    words: tuple[str, ...] = MarkerPenalty().words
    model: dict[str, Any] = Field(default_factory=dict)
    precision: Precision | None = None
    backend: Backend = "auto"
    device: str = "auto"
    engine: dict[str, Any] = Field(default_factory=dict)
    original: Original = Original()

    def sides(self, run: Path) -> tuple[DecoderSettings, DecoderSettings]:
        """Return the original model and the given one. A stored run cannot vouch for model code."""
        if not (run / configs.CONFIG).exists():
            raise UsageError(f"'{run}' has no {configs.CONFIG}, which says what made its traces")
        config, keys, engine = configs.read_config(run), _stated(self.model), _stated(self.engine)
        if config["remote"]["url"]:
            raise UsageError(
                f"'{run}' was decoded by a server, whose logits cannot be read. `score` it under a "
                "model here, and give that run as traces=."
            )
        trust = {"trust_remote_code": keys.get("trust_remote_code", False)}
        made = config["model"] | trust | _stated({"path": self.original.path})
        if (precision := config["precision"]) == "auto":
            precision = configs.resolved_precision(run) or precision
        cache = {"kv_dtype": config["engine"]["kv_dtype"]}
        original = {"model": made, "precision": precision, "engine": engine | cache}
        original["device"] = self.original.device or self.device
        original["backend"] = "auto" if self.original.device else self.backend

        if keys.get("path", made["path"]) != made["path"]:
            made, precision = dict(ModelSettings()), "auto" if precision == "nf4" else precision
        given = {"model": made | keys, "precision": self.precision or precision}
        given |= {"engine": cache | engine, "device": self.device, "backend": self.backend}
        return DecoderSettings.parse(original), DecoderSettings.parse(given)


def _stated(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}
