"""Text to tokens and back, with the chat template and every EOS id."""

import copy
import datetime
import inspect
import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from tokenizers.decoders import DecodeStream

from ecusum_fast.errors import UsageError
from ecusum_fast.settings import PROMPT_DATE, Reasoning
from ecusum_fast.tasks.chat import ChatEnding, ChatTemplate
from ecusum_fast.tasks.reading.messages import SYSTEM_ROLES, Messages
from ecusum_fast.tasks.reasoning.markup import BROKEN, Markup, shown
from ecusum_fast.tasks.reasoning.tags import Tags

logger = logging.getLogger(__name__)

_SLICE = 32_768  # characters of a long prompt that are encoded at a time
_SEAM_TOKENS = 16  # the most tokens that cutting a text in two is taken to add


class Vocabulary:
    """`size` ids are real; a model's logits may be padded past them.

    `positions` is the most tokens that the model can read.
    """

    def __init__(
        self, tokenizer: Any, logits: int, configs: Iterable[Any] = (), positions: int = 2**62
    ) -> None:
        self.tokenizer, self.positions = tokenizer, positions
        self.logits = logits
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
        """Encode a text without BOS or any other added token."""
        return self.tokenizer.encode(text, add_special_tokens=False, verbose=False)

    def encode_after(self, ids: Sequence[int], text: str) -> list[int]:
        """Encode a text as it goes on from `ids`. Alone, SentencePiece would put a space first."""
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
        ending: ChatEnding = "auto",
    ) -> list[int]:
        """`chat=None` uses the chat template if there is one. A blank prompt has no tokens.

        A template that prints today's date gets `date`, so that a prompt is the same tomorrow.
        Of a prompt that is far too long for the model, only a start that is too long is encoded.
        """
        messages = [{"role": "user", "content": text}] if isinstance(text, str) else text
        if not any(message["content"].strip() for message in messages):
            return []
        if isinstance(text, str) and not self.uses_template(chat):
            return self.encode_raw(f"{system}\n\n{text}" if system else text)
        if not self.is_chat or chat is False:
            subject = "chat=true" if isinstance(text, str) else "a list of messages"
            reason = "chat=false skips it" if self.is_chat else "this tokenizer has none"
            raise UsageError(f"{subject} needs a chat template, and {reason}")
        if system and messages[0]["role"] in SYSTEM_ROLES:
            raise UsageError("a system prompt is set, and the messages have their own. Drop one.")
        messages = [{"role": "system", "content": system}, *messages] if system else messages
        template = ChatTemplate(self.tokenizer, self.markup().tags, template_args or {}, date)
        rendered = template.render(messages, ending)  # The template has written BOS already.
        return self._too_long_start(rendered) or self.encode(rendered)

    def uses_template(self, chat: bool | None) -> bool:
        """Tell whether text goes through the chat template under that value of `chat`."""
        return self.is_chat if chat is None else chat

    def may_be_cut(self, ids: Sequence[int]) -> bool:
        """Tell whether these tokens of a prompt may be only the start of one that is too long."""
        return len(ids) > self.positions + _SEAM_TOKENS

    def encode_raw(self, text: str, add_bos: bool = True) -> list[int]:
        """Encode a whole prompt, with the tokenizer's BOS unless the text begins with one."""
        options = {"add_special_tokens": add_bos, "verbose": False}
        ids = self._too_long_start(text) or self.tokenizer.encode(text, **options)
        doubled = len(ids) > 1 and ids[0] == ids[1] and self.tokenizer.encode("")[:1] == ids[:1]
        return ids[1:] if doubled and add_bos else ids

    def _too_long_start(self, text: str) -> list[int] | None:
        """Return a start of the text that is surely past the model's positions, if it has one.

        A tokenizer needs 200 bytes of memory for each character, so it gets a slice at a time.
        """
        ids: list[int] = []
        for seams, end in enumerate(range(_SLICE, len(text), _SLICE), start=1):
            ids += self.encode(text[end - _SLICE : end])
            if len(ids) > self.positions + seams * _SEAM_TOKENS:
                return ids
        return None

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
        """Return a token's text after another. Decoding may drop a space at a text's start."""
        once, twice = (self.decode([token] * n, special=True) for n in (1, 2))
        return twice[len(once) :]

    def skipping(self, special_tokens: bool) -> "Vocabulary":
        """Return this vocabulary or its twin. A text that shows special tokens still has no EOS."""
        if special_tokens == (self._hidden is None):
            return self
        if self._twin is None:
            twin = copy.copy(self)
            twin._hidden, twin._markups, twin._twin = self.eos_ids, {}, self
            self._twin = twin
        return self._twin

    def pieces(self, ids: Sequence[int]) -> list[str]:
        """Return each token's text. A character of several tokens goes to the last of them."""
        try:
            stream, backend = (
                DecodeStream(skip_special_tokens=False),
                self.tokenizer.backend_tokenizer,
            )
            return [stream.step(backend, token) or "" for token in ids]
        except Exception:  # The stream raises a bare Exception on some invalid byte sequences.
            return [self.decode([token], special=True) for token in ids]

    def whole_characters(self, ids: Sequence[int]) -> int:
        """Return the longest prefix of `ids` that does not end inside a UTF-8 character."""
        for length in range(len(ids), 0, -1):
            if not self.decode(ids[max(0, length - 8) : length], special=True).endswith(BROKEN):
                return length
        return 0

    def markup(self, tags: str | tuple[str, str] = "auto") -> Markup:
        """Return the reasoning tags that a value of `reasoning.tags` stands for."""
        pair = self.reasoning_tags if isinstance(tags, str) else Tags(*tags)
        if pair not in self._markups:
            self._markups[pair] = Markup(self.tokenizer, pair, self._hidden)
        return self._markups[pair]

    def check_reasoning(self, reasoning: Reasoning) -> None:
        """Refuse tags that cannot be written, and a budget without any."""
        markup = self.markup(reasoning.tags)
        if reasoning.budget is not None:
            markup.require_tags()

    def turn_ends(self) -> set[int]:
        """Return the special token with which the chat template ends a reply, if it has one."""
        markup = self.markup()
        mark = re.match(r"\s*(<[^<>\s]+>)", markup.turns.after_a_reply)
        token = mark and self.tokenizer.get_vocab().get(mark[1])
        in_a_tag = mark and any(mark[1] in tag for tag in markup.tags)
        return set() if token is None or in_a_tag else {token}

    def word_ids(self, words: Iterable[str]) -> list[int]:
        """Find the single tokens that spell a word, in its usual cases, with or without a space."""
        cases = {case for word in words for case in (word, word.lower(), word.capitalize())}
        spellings = (self.encode(space + case) for case in cases for space in ("", " "))
        return sorted({ids[0] for ids in spellings if len(ids) == 1 and ids[0] < self.size})
