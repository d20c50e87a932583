"""From a problem to the tokens of its prompt."""

from typing import TYPE_CHECKING

from pydantic import field_validator

from ecusum_fast.data.sources import Item
from ecusum_fast.settings import Settings

if TYPE_CHECKING:
    from ecusum_fast.models.vocabulary import Vocabulary

CHAT_TEMPLATE = (
    "{question}\n\nPlease reason step by step, and put your final answer within \\boxed{}."
)
BASE_TEMPLATE = "Question: {question}\nAnswer:"


class PromptSettings(Settings):
    template: str | None = None  # by default one of the two above
    system: str | None = None
    chat: bool | None = None  # by default, whether the tokenizer has a chat template

    @field_validator("template")
    @classmethod
    def _has_a_place_for_the_question(cls, template: str | None) -> str | None:
        if template is not None and "{question}" not in template:
            raise ValueError("it must contain {question}")
        return template


def encode_item(item: Item, settings: PromptSettings, vocabulary: "Vocabulary") -> list[int]:
    """An empty question gives no tokens, which the engine reports as that item's error."""
    chat = vocabulary.is_chat if settings.chat is None else settings.chat
    template = settings.template or (CHAT_TEMPLATE if chat else BASE_TEMPLATE)
    text = template.replace("{question}", item.question) if item.question.strip() else ""
    return vocabulary.encode_prompt(text, chat, settings.system)
