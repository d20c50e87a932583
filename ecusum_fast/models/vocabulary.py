"""Text to tokens and back, with the chat template and every EOS id."""

import copy
import datetime
import inspect
import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from tokenizers.decoders import DecodeStream

from ecusum_fast.errors import UsageError, first_line
from ecusum_fast.reading.messages import Messages
from ecusum_fast.reasoning.markup import BROKEN, Markup, shown
from ecusum_fast.reasoning.tags import Tags
from ecusum_fast.settings import PROMPT_DATE, Reasoning

logger = logging.getLogger(__name__)

__all__ = ["BROKEN", "Vocabulary"]


def _fixed_clock(date: datetime.date) -> str:
    """A Jinja macro that hides transformers' `strftime_now`, which reads the real clock."""
    fields = {f"%{code}": date.strftime(f"%{code}") for code in "aAbBdHIjmMpSwyY"}
    fields |= {"%-d": str(date.day), "%-m": str(date.month), "%e": f"{date.day:2}", "%F": str(date)}
    filters = "".join(f"|replace('{code}', '{text}')" for code, text in fields.items())
    return "{% macro strftime_now(format) %}{{ format" + filters + " }}{% endmacro %}"


class Vocabulary:
    """`size` ids are real; a model's logits may be padded past them."""

    def __init__(self, tokenizer: Any, logits: int, configs: Iterable[Any] = ()) -> None:
        self.tokenizer = tokenizer
        self.size = min(len(tokenizer), logits)
        self.is_chat = bool(getattr(tokenizer, "chat_template", None))
        ids: set[int | None] = set()
        for source in (tokenizer, *configs):
            value = getattr(source, "eos_token_id", None)
            ids.update(value if isinstance(value, list | tuple) else [value])
        self.eos_ids = frozenset(token for token in ids if token is not None)
        self.reasoning_tags: Tags | None = None  # what `auto` stands for, if the user has said
        self._markups: dict[Tags | None, Markup] = {}
        self._hidden: frozenset[int] | None = None
        self._twin: Vocabulary | None = None

    def encode(self, text: str) -> list[int]:
        """Without BOS or any other added token."""
        return self.tokenizer.encode(text, add_special_tokens=False, verbose=False)

    def encode_after(self, ids: Sequence[int], text: str) -> list[int]:
        """The text as it goes on from `ids`. Alone, SentencePiece would put a space before it."""
        tail, alone = list(ids[-16:]), self.encode(text)
        before = self.decode(tail, special=True)
        if self.decode(tail + alone, special=True) == before + text:
            return alone
        head, joint = self.encode(before), self.encode(before + text)
        return joint[len(head) :] if joint[: len(head)] == head else alone

    def encode_prompt(
        self,
        text: str | Messages,
        chat: bool | None,
        system: str | None = None,
        template_args: Mapping[str, Any] | None = None,
        date: datetime.date = PROMPT_DATE,
    ) -> list[int]:
        """`chat=None` uses the chat template if there is one. A blank prompt has no tokens.

        If the last message is the assistant's, the model goes on with it. A template that
        prints today's date gets `date`, so that a prompt is the same tomorrow.
        """
        messages = [{"role": "user", "content": text}] if isinstance(text, str) else text
        if not any(message["content"].strip() for message in messages):
            return []
        if isinstance(text, str) and not (self.is_chat if chat is None else chat):
            return self.tokenizer.encode(f"{system}\n\n{text}" if system else text, verbose=False)
        if not self.is_chat or chat is False:
            subject = "chat=true" if isinstance(text, str) else "a list of messages"
            reason = "chat=false skips it" if self.is_chat else "this tokenizer has none"
            raise UsageError(f"{subject} needs a chat template, and {reason}")
        if system and messages[0]["role"] == "system":
            raise UsageError("a system prompt is set, and the messages have their own. Drop one.")
        messages = [{"role": "system", "content": system}, *messages] if system else messages
        begun = messages[-1]["role"] == "assistant"
        ending = {"continue_final_message" if begun else "add_generation_prompt": True}
        arguments = dict(template_args or {})
        try:
            template = self.tokenizer.get_chat_template(tools=arguments.get("tools"))
            if "strftime_now" in template:
                arguments["chat_template"] = _fixed_clock(date) + template
            rendered = self.tokenizer.apply_chat_template(
                messages, tokenize=False, **ending, **arguments
            )
        except Exception as error:  # Templates raise what they like.
            raise UsageError(
                f"the chat template refused the prompt: {first_line(error)}"
            ) from error
        return self.encode(rendered)  # The template has written BOS already.

    def unread_template_args(self, names: Iterable[str], chat: bool | None) -> list[str]:
        """A template passes over an argument that it does not know. For each, say why it will."""
        template = str(self.tokenizer.chat_template) if self.is_chat and chat is not False else ""
        reason = "the chat template never reads it" if template else "no template is in use"
        unread = []
        for name in names:
            taken = inspect.signature(self.tokenizer.apply_chat_template).parameters
            if name in (*taken, "messages") and name not in ("tools", "documents"):
                raise UsageError(f"template_args cannot set '{name}', which is the engine's")
            if not re.search(rf"\b{re.escape(name)}\b", template):
                unread.append(f"{name} has no effect: {reason}")
        return unread

    def check_template_args(self, names: Iterable[str], chat: bool | None) -> None:
        for problem in self.unread_template_args(names, chat):
            logger.warning("template_args.%s", problem)

    def decode(self, ids: Sequence[int], special: bool = False) -> str:
        return shown(self.tokenizer, ids, frozenset() if special else self._hidden)

    def spelling(self, token: int) -> str:
        """Its text after another token. Decoding may drop the space at a text's very start."""
        once, twice = (self.decode([token] * n, special=True) for n in (1, 2))
        return twice[len(once) :]

    def skipping(self, special_tokens: bool) -> "Vocabulary":
        """This one or its twin. A text that does not skip special tokens still has no EOS."""
        if special_tokens == (self._hidden is None):
            return self
        if self._twin is None:
            twin = copy.copy(self)
            twin._hidden, twin._markups, twin._twin = self.eos_ids, {}, self
            self._twin = twin
        return self._twin

    def pieces(self, ids: Sequence[int]) -> list[str]:
        """Each token's text. A character of several tokens goes to the last of them."""
        try:
            stream, backend = (
                DecodeStream(skip_special_tokens=False),
                self.tokenizer.backend_tokenizer,
            )
            return [stream.step(backend, token) or "" for token in ids]
        except Exception:  # The stream raises a bare Exception on some invalid byte sequences.
            return [self.decode([token], special=True) for token in ids]

    def whole_characters(self, ids: Sequence[int]) -> int:
        """The longest prefix of `ids` that does not end inside a UTF-8 character."""
        for length in range(len(ids), 0, -1):
            if not self.decode(ids[max(0, length - 8) : length], special=True).endswith(BROKEN):
                return length
        return 0

    def markup(self, tags: str | tuple[str, str] = "auto") -> Markup:
        """For a value of `reasoning.tags`."""
        pair = self.reasoning_tags if isinstance(tags, str) else Tags(*tags)
        if pair not in self._markups:
            self._markups[pair] = Markup(self.tokenizer, pair, self._hidden)
        return self._markups[pair]

    def check_reasoning(self, reasoning: Reasoning) -> None:
        """Refuse tags that cannot be written, and a budget without any."""
        markup = self.markup(reasoning.tags)
        if reasoning.budget is not None:
            markup.require_tags()

    def reasoning_is_open(self, ids: Sequence[int]) -> bool:
        """`ids` includes the prompt, since a template may be what opens the block."""
        return self.markup().leaves_open(ids)

    def word_ids(self, words: Iterable[str]) -> list[int]:
        """The single tokens that spell a word, in its usual cases, with or without a space."""
        cases = {case for word in words for case in (word, word.lower(), word.capitalize())}
        spellings = (self.encode(space + case) for case in cases for space in ("", " "))
        return sorted({ids[0] for ids in spellings if len(ids) == 1 and ids[0] < self.size})
