"""From a problem to the tokens of its prompt."""

import datetime
from typing import Any, Protocol

from pydantic import Field, field_validator

from ecusum_fast.settings import PROMPT_DATE
from ecusum_fast.settings.base import Settings
from ecusum_fast.tasks.problems.items import Item
from ecusum_fast.tasks.reading.messages import SYSTEM_ROLES

CHAT_TEMPLATE = (
    "{question}\n\nPlease reason step by step, and put your final answer within \\boxed{}."
)
BASE_TEMPLATE = "Question: {question}\nAnswer:"


class Encoder(Protocol):
    """What a prompt needs of a model's vocabulary."""

    def uses_template(self, chat: bool | None) -> bool: ...

    def encode_prompt(
        self, text: Any, chat: bool | None, system: str | None, template_args: Any, date: Any
    ) -> list[int]: ...


class PromptSettings(Settings):
    template: str | None = None  # by default one of the two above
    system: str | None = None
    chat: bool | None = None  # by default, whether the tokenizer has a chat template
    template_args: dict[str, Any] = Field(default_factory=dict)
    date: datetime.date = PROMPT_DATE

    @field_validator("template")
    @classmethod
    def _has_a_place_for_the_question(cls, template: str | None) -> str | None:
        if template is not None and "{question}" not in template:
            raise ValueError("it must contain {question}")
        return template


def encode_item(item: Item, settings: PromptSettings, vocabulary: Encoder) -> list[int]:
    """An empty question gives no tokens, which the engine reports as that item's error.

    A chat brings its own instructions, so only a template that was set applies, to its last turn.
    """
    chat = vocabulary.uses_template(settings.chat)
    *earlier, last = item.messages or [{"role": "user", "content": item.question}]
    system, roles = settings.system, [message["role"] for message in (*earlier, last)]
    if not chat and not system and roles[0] in SYSTEM_ROLES and roles[1:] == ["user"]:
        system, roles = earlier[0]["content"], ["user"]
    as_chat = item.messages is not None and (chat or roles != ["user"])
    template = settings.template or (
        "{question}" if as_chat else CHAT_TEMPLATE if chat else BASE_TEMPLATE
    )
    text = template.replace("{question}", last["content"]) if last["content"].strip() else ""
    prompt = [*earlier, last | {"content": text}] if as_chat else text
    return vocabulary.encode_prompt(
        prompt, settings.chat, system, settings.template_args, settings.date
    )
