"""The `rescue` keys, which name a job's second model."""

from typing import Any

from pydantic import SerializerFunctionWrapHandler, field_validator, model_serializer

from ecusum_fast.errors import UsageError
from ecusum_fast.scheduling.rescue import Resume
from ecusum_fast.settings import DecoderSettings, KvDtype, ModelSettings, Precision, RemoteSettings
from ecusum_fast.settings.base import Settings


class RescueSettings(Settings):
    """Without a `path`, the second model is the first one's checkpoint."""

    path: str | None = None
    revision: str | None = None
    file: str | None = None
    precision: Precision | None = None  # None is auto
    kv_dtype: KvDtype = "auto"
    device: str | None = None  # None is the first model's
    remote_url: str | tuple[str, ...] | None = None
    remote_model: str | None = None
    remote_key_name: str | None = None  # None is the first server's, or `rescue` for another one
    resume: Resume = "change_point"

    @field_validator("remote_url", mode="before")
    @classmethod
    def _plain_addresses(cls, given: Any) -> Any:
        return RemoteSettings.parse({"url": given}).url

    @model_serializer(mode="wrap")
    def _only_what_is_set(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return dump(self) if self != RescueSettings() else {}

    @property
    def names_a_model(self) -> bool:
        model_keys = self.changed(resume="change_point", device=None, remote_key_name=None)
        return model_keys != RescueSettings()

    def second_decoder(self, first: DecoderSettings) -> DecoderSettings:
        """Where nothing is named, it is the first model without its NF4 and its quantized cache."""
        if not (self.names_a_model or first.precision == "nf4" or first.engine.kv_dtype != "auto"):
            raise UsageError(
                "a rescue needs a second model: give rescue.path, rescue.precision or "
                "rescue.remote_url"
            )
        own = {key: value for key in ("revision", "file") if (value := getattr(self, key))}
        model = ModelSettings(path=self.path, product=first.model.product) if self.path else None
        server = {"url": self.remote_url, "model": self.remote_model, "kind": "auto"}
        remote = first.remote.changed(**server).apart_from(first.remote, "rescue")
        if self.remote_key_name is not None:
            remote = remote.changed(key_name=self.remote_key_name)
        values = {
            "model": (model or first.model).changed(**own),
            "precision": self.precision or "auto",
            "device": self.device or first.device,
            "backend": "auto" if self.device else first.backend,
            "engine": first.engine.changed(kv_dtype=self.kv_dtype),
            "remote": remote,
        }
        return DecoderSettings.parse(values, "rescue")
