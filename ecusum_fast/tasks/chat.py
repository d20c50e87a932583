"""Render a chat through a model's template, so that every message reaches the model."""

import datetime
import re
from collections.abc import Mapping
from os.path import commonprefix
from typing import Any, Literal

from ecusum_fast.errors import UsageError, first_line
from ecusum_fast.tasks.reading.messages import Messages
from ecusum_fast.tasks.reasoning.tags import Tags

ChatEnding = Literal["auto", "continue", "new_turn", "none"]
"""What follows the last message: more of that message, the heading of the assistant's next turn,
or nothing. `auto` continues a message of the assistant's, and starts a turn after any other."""

_REASONING_KEYS = "reasoning_content", "reasoning"


def _fixed_clock(date: datetime.date) -> str:
    """Return a Jinja macro that hides transformers' `strftime_now`, which reads the real clock."""
    fields = {f"%{code}": date.strftime(f"%{code}") for code in "aAbBdHIjmMpSwyY"}
    fields |= {"%-d": str(date.day), "%-m": str(date.month), "%e": f"{date.day:2}", "%F": str(date)}
    filters = "".join(f"|replace('{code}', '{text}')" for code, text in fields.items())
    return "{% macro strftime_now(format) %}{{ format" + filters + " }}{% endmacro %}"


def _with_one_system_message(messages: Messages) -> Messages:
    """Join the system messages at the start, since many templates keep only one of them."""
    count = next((i for i, m in enumerate(messages) if m["role"] != "system"), len(messages))
    content = "\n\n".join(message["content"] for message in messages[:count])
    return [messages[0] | {"content": content}, *messages[count:]] if count > 1 else messages


class ChatTemplate:
    """A tokenizer's chat template, with its arguments and the date that it takes for today."""

    def __init__(
        self, tokenizer: Any, tags: Tags, arguments: Mapping[str, Any], date: datetime.date
    ) -> None:
        self._tokenizer, self._tags, self._arguments = tokenizer, tags, dict(arguments)
        try:
            self._source = tokenizer.get_chat_template(tools=arguments.get("tools"))
        except ValueError as error:
            raise UsageError(f"no chat template can be chosen: {first_line(error)}") from error
        if "strftime_now" in self._source:
            self._arguments["chat_template"] = _fixed_clock(date) + self._source

    def render(self, messages: Messages, ending: ChatEnding = "auto") -> str:
        """Return the prompt's text. A message that the template would leave out is refused."""
        messages = self._as_the_template_knows_them(messages)
        from_assistant = messages[-1]["role"] == "assistant"
        if ending == "auto":
            ending = "continue" if from_assistant else "new_turn"
        if ending != "continue":
            return self._apply(messages, add_generation_prompt=ending == "new_turn")
        if from_assistant and (written := self._turn_with_reasoning(messages[-1])):
            return self._before(written, messages[:-1]) + written
        return self._apply(messages, continue_final_message=True)

    def _apply(self, messages: Messages, **ending: bool) -> str:
        try:
            return self._tokenizer.apply_chat_template(
                messages, tokenize=False, **ending, **self._arguments
            )
        except Exception as error:  # Templates raise what they like.
            raise UsageError(
                f"the chat template refused the prompt: {first_line(error)}"
            ) from error

    def _reads(self, word: str) -> bool:
        return re.search(rf"\b{word}\b", self._source) is not None

    def _as_the_template_knows_them(self, messages: Messages) -> Messages:
        for number, message in enumerate(messages, start=1):
            for key in "tool_calls", "function_call":
                if message.get(key) and not self._reads(key):
                    raise UsageError(f"the chat template would drop '{key}' of message {number}")
        if not self._reads("developer"):
            messages = [m | {"role": "system"} if m["role"] == "developer" else m for m in messages]
        try:
            self._require_all_shown(messages)
        except UsageError:
            if (joined := _with_one_system_message(messages)) is messages:
                raise
            self._require_all_shown(messages := joined)
        return messages

    def _require_all_shown(self, messages: Messages) -> None:
        """Render the chat with a mark at the end of each message, and look for the marks."""
        marks = [f"Zq{number}zq" for number in range(len(messages))]
        marked = [
            message | {"content": message["content"] + mark}
            for message, mark in zip(messages, marks, strict=True)
        ]
        shown = set(re.findall(r"Zq\d+zq", self._apply(marked)))
        for number, (message, mark) in enumerate(zip(messages, marks, strict=True), start=1):
            if mark not in shown and message["content"].strip():
                raise UsageError(
                    f"the chat template would drop message {number}, whose role is "
                    f"'{message['role']}'. Give its text another role or place."
                )

    def _turn_with_reasoning(self, message: dict[str, Any]) -> str | None:
        """Return the assistant's turn as it was written, if it opens or closes a thought."""
        (opening, closing), content = self._tags, message["content"]
        if content.lstrip().startswith(opening) or closing in content:
            return content
        thoughts = (message.get(key) for key in _REASONING_KEYS)
        if thought := next((text for text in thoughts if isinstance(text, str) and text), None):
            return f"{opening}{thought}{closing}{content}" if content else opening + thought
        return None

    def _before(self, turn: str, earlier: Messages) -> str:
        """Return the prompt for that turn, without a block that the template would put in it."""
        prompt = self._apply(earlier, add_generation_prompt=True)
        heading_start = len(commonprefix([prompt, self._apply(earlier)]))  # noqa: RUF071
        opened_at = prompt.find(self._tags.opening, heading_start)
        opens_itself = turn.lstrip().startswith(self._tags.opening)
        if opened_at < 0 or not (opens_itself or self._tags.closing in prompt[opened_at:]):
            return prompt
        return prompt[: opened_at + (0 if opens_itself else len(self._tags.opening))]
