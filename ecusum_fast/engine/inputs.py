"""From the prompts and continuations that a caller passes to token ids."""

import datetime
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

from ecusum_fast.engine.scoring import Given
from ecusum_fast.errors import UsageError
from ecusum_fast.tasks.problems.prompts import PromptSettings
from ecusum_fast.tasks.reading.messages import Messages, is_messages, messages_text, read_messages
from ecusum_fast.tasks.vocabulary import Vocabulary
from ecusum_fast.traces.trace import Trace

Prompt = str | Sequence[int] | Messages


class Encoded(NamedTuple):
    ids: list[int]
    chat: bool  # whether the prompt went through the chat template


def as_list(prompts: Any) -> list[Prompt]:
    several = [prompts] if isinstance(prompts, str) or is_messages(prompts) else prompts
    return [read_messages(prompt) if is_messages(prompt) else prompt for prompt in several]


def item_names(item_ids: Sequence[str] | None, prompts: int) -> list[str]:
    names = list(map(str, range(prompts) if item_ids is None else item_ids))
    if len(names) != prompts:
        raise UsageError(f"there are {len(names)} item ids for {prompts} prompts")
    return names


def text_of(prompt: Any) -> str | None:
    """Return the text that a trace keeps of the prompt."""
    prompt = messages_text(prompt) if is_messages(prompt) else prompt
    return prompt if isinstance(prompt, str) else None


class Encoder:
    """For one call. The arguments are those of `Vocabulary.encode_prompt`."""

    def __init__(
        self,
        vocabulary: Vocabulary,
        chat: bool | None,
        system: str | None,
        template_args: Mapping[str, Any] | None,
        date: datetime.date | str,
    ) -> None:
        self._vocabulary = vocabulary
        self._vocabulary.check_template_args(template_args or {}, chat)
        self._templating = chat, system, template_args, PromptSettings.parse({"date": date}).date

    def prompt(self, prompt: Any) -> Encoded:
        if isinstance(prompt, str) or is_messages(prompt):
            ids = self._vocabulary.encode_prompt(prompt, *self._templating)
            return Encoded(ids, self._vocabulary.uses_template(self._templating[0]))
        return Encoded(self._ids(prompt, "a prompt must be text, messages"), chat=False)

    def pairs(
        self, prompts: Any, continuations: Any, item_ids: Sequence[str] | None
    ) -> list[Given]:
        """A lone prompt serves every continuation."""
        texts = [continuations] if isinstance(continuations, str | Trace) else list(continuations)
        asked = [(self.prompt(prompt).ids, text_of(prompt)) for prompt in as_list(prompts)]
        asked *= len(texts) if len(asked) == 1 else 1
        if len(asked) != len(texts):
            raise UsageError(f"there are {len(texts)} continuations for {len(asked)} prompts")
        found, names = [], item_names(item_ids, len(texts))
        for name, (ids, prompt), text in zip(names, asked, texts, strict=True):
            source = text if isinstance(text, Trace) else None
            if isinstance(text, str):
                tokens = self._vocabulary.encode_after(ids, text)
            else:
                kinds = "a continuation must be text, a trace"
                tokens = self._ids(source.token_ids if source else text, kinds)
            found.append(Given(name, list(ids), tokens, source, prompt))
            found[-1].check(self._vocabulary.size, self._vocabulary.positions)
        return found

    def _ids(self, given: Any, otherwise: str) -> list[int]:
        ids, size = given.tolist() if hasattr(given, "tolist") else given, self._vocabulary.logits
        if not isinstance(ids, Sequence) or not all(
            isinstance(token, Integral) and 0 <= int(token) < size for token in ids
        ):
            raise UsageError(f"{otherwise}, or a list of token ids from 0 to {size - 1}")
        return [int(token) for token in ids]
