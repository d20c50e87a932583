"""`exit=`: where to probe, and when a probe ends the reasoning."""

from collections.abc import Sequence
from typing import Any, Literal

from pydantic import Field, SerializerFunctionWrapHandler, field_validator, model_serializer

from ecusum_fast.policies.exits.probe import Probe
from ecusum_fast.policies.exits.rules import PUBLISHED, STATISTICS
from ecusum_fast.settings.base import Settings

ExitName = Literal["none", "record", "probe", "deer", "dynasor"]
ExitEnding = Literal["auto", "answer", "write_up"]
CUE = "\n**Final Answer**\n\\boxed"
PROBING = "gap", "cue", "places", "words", "max_tokens"
"""The settings that decide which probes a trace has."""


class Exit(Settings):
    name: ExitName = "none"
    delta: float = Field(default=0.02, gt=0, lt=1)  # the share of answers that may change
    tau: float | None = None  # None: calibrated, or a baseline's published value
    # Of `probe`. auto: `confidence` under a `tau` that is given, and `steady` under a fitted one.
    statistic: Literal["auto", "confidence", "steady"] = "auto"
    ending: ExitEnding = "auto"  # auto: `answer` if the prompt asks for a box, else `write_up`
    # Which are probed. boxed: those that ask for a box. `control=commit` falls back to none.
    prompts: Literal["all", "boxed", "none"] = "all"

    gap: int = Field(default=128, ge=1, lt=2**31)
    cue: str = CUE
    places: Literal["auto", "hesitation", "paragraph", "token"] = "auto"
    words: tuple[str, ...] = ("Wait", "But wait", "Alternatively", "Hmm")
    max_tokens: int = Field(default=20, ge=1, le=1024)  # after the cue

    @field_validator("cue")
    @classmethod
    def _opens_a_box(cls, cue: str) -> str:
        if not cue.endswith(("\\boxed", "{")):
            raise ValueError("a probe reads a box, so the cue must end in \\boxed or \\boxed{")
        return cue

    @field_validator("words")
    @classmethod
    def _are_words(cls, words: tuple[str, ...]) -> tuple[str, ...]:
        if not words or not all(map(str.strip, words)):
            raise ValueError("it needs at least one word, and none may be blank")
        return tuple(map(str.strip, words))

    @model_serializer(mode="wrap")
    def _only_what_acts(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return dump(self) if self.probes else {"name": self.name}

    @property
    def probes(self) -> bool:
        return self.name != "none"

    @property
    def exits(self) -> bool:
        return self.name not in ("none", "record")

    @property
    def threshold(self) -> float | None:
        return PUBLISHED.get(self.name) if self.tau is None else self.tau

    @property
    def needs_calibration(self) -> bool:
        return self.exits and self.threshold is None and self.prompts != "none"

    @property
    def rule(self) -> str:
        """The name of its statistic."""
        if self.name in PUBLISHED:
            return self.name
        if self.statistic == "auto":
            return "steady" if self.tau is None else "confidence"
        return self.statistic

    def values(self, probes: Sequence[Probe]) -> list[float]:
        return list(STATISTICS[self.rule](probes))

    def fires(self, probes: Sequence[Probe]) -> bool:
        """Tell whether the rule exits at the last of the probes. A tie does not."""
        return self.exits and (tau := self.threshold) is not None and self.values(probes)[-1] > tau

    def recording(self) -> "Exit":
        """Return the settings that take the same probes, and never exit."""
        kept = {key: getattr(self, key) for key in (*PROBING, "prompts")}
        return Exit(name="record", **kept) if self.probes and self.prompts != "none" else Exit()
