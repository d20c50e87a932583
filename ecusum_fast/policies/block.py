"""Backtrack, and for a while forbid every token that would repeat an n-gram of the window."""

from dataclasses import replace

from pydantic import Field

from ecusum_fast.policies.base import Action, Progress
from ecusum_fast.policies.no_marker import NoMarker


class Block(NoMarker):
    name: str = "block"
    backtrack: int = Field(default=64, ge=0)
    block_tokens: int = Field(default=128, ge=1, le=2**30)
    block_ngram: int = Field(default=4, ge=1, le=128)

    def retry(self, progress: Progress) -> Action:
        return replace(
            super().retry(progress),
            name="backtrack+block",
            block_tokens=self.block_tokens,
            block_ngram=self.block_ngram,
        )
