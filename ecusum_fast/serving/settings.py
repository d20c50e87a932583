"""The server's own settings."""

from pydantic import Field

from ecusum_fast.settings.base import Settings


class Limits(Settings):
    body_bytes: int = Field(default=4 * 1024**2, ge=1)
    n: int = Field(default=128, ge=1)  # choices of one request, over all of its prompts
    max_tokens: int | None = Field(default=None, ge=1)  # None: all that the context holds
    queue: int = Field(default=2048, ge=1)  # sequences that run or wait


class ServerSettings(Settings):
    host: str = Field(default="127.0.0.1", min_length=1)
    port: int = Field(default=8000, ge=0, le=65_535)
    allow_no_key: bool = False  # whether other machines are served without a key
    name: str | None = None  # the model's, to clients
    seed: int | None = None  # for a request that has none
    limits: Limits = Limits()
    keep_alive_seconds: float = Field(default=10, gt=0)
    drain_seconds: int = Field(default=600, ge=0)
