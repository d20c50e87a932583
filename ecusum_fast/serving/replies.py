"""A request's pieces in OpenAI's shapes, whole or as chunks."""

import time
import uuid
from typing import Any

from ecusum_fast.models.vocabulary import Vocabulary
from ecusum_fast.serving.logprobs import Lister
from ecusum_fast.serving.orders import Order
from ecusum_fast.serving.service import Piece
from ecusum_fast.traces.trace import FINISHED, Trace

# vLLM has had both names, and clients read one or the other.
_REASONING = "reasoning", "reasoning_content"


class Reply:
    """Pass every piece to `whole`, or every piece to `chunk`."""

    def __init__(
        self, order: Order, model: str, chat: bool, vocabulary: Vocabulary | None = None
    ) -> None:
        """`vocabulary` is needed for log-probabilities, and to echo token ids."""
        self._order, self._chat = order, chat
        self._written: dict[int, int] = {}  # characters of each choice that has begun
        if vocabulary:
            self._vocabulary = vocabulary.skipping(order.recipe.sampling.skip_special_tokens)
            self._lister = Lister(self._vocabulary, order.listed or 0)
        name = f"{'chatcmpl' if chat else 'cmpl'}-{uuid.uuid4().hex}"
        self._head = {"id": name, "created": int(time.time()), "model": model}
        self._unfinished, self._tokens = order.choices, 0

    @property
    def complete(self) -> bool:
        return not self._unfinished

    def whole(self, pieces: list[Piece]) -> dict[str, Any]:
        choices = [self._choice(piece, "message") for piece in sorted(pieces, key=lambda p: p[0])]
        kind = "chat.completion" if self._chat else "text_completion"
        return self._head | {"object": kind, "choices": choices, "usage": self._usage()}

    def first_chunks(self) -> list[dict[str, Any]]:
        role = {"delta": {"role": "assistant", "content": ""}, "logprobs": None}
        choices = range(self._order.choices if self._chat else 0)
        return [self._chunk([{"index": i, **role, "finish_reason": None}]) for i in choices]

    def chunk(self, piece: Piece) -> dict[str, Any]:
        return self._chunk([self._choice(piece, "delta")])

    def usage_chunk(self) -> dict[str, Any]:
        return self._chunk([]) | {"usage": self._usage()}

    def _chunk(self, choices: list[dict[str, Any]]) -> dict[str, Any]:
        kind = "chat.completion.chunk" if self._chat else "text_completion"
        return self._head | {"object": kind, "choices": choices}

    def _usage(self) -> dict[str, int]:
        prompt = sum(len(prompt.ids) for prompt in self._order.prompts)
        counts = {"prompt_tokens": prompt, "completion_tokens": self._tokens}
        return counts | {"total_tokens": prompt + self._tokens}

    def _choice(self, piece: Piece, form: str) -> dict[str, Any]:
        if self._chat:
            logprobs = piece.listed and self._lister.for_chat(piece.listed)
            said = {form: self._message(piece, form), "logprobs": logprobs}
        else:
            said = self._text(piece)
        choice = {"index": piece.choice, **said, "finish_reason": None}
        return choice | self._ending(piece.trace) if piece.trace else choice

    def _text(self, piece: Piece) -> dict[str, Any]:
        echo, prompt = "", self._order.prompt_of(piece.choice)
        if self._order.echoes and piece.choice not in self._written:
            echo = self._vocabulary.decode(prompt.ids) if prompt.text is None else prompt.text
        start = self._written.get(piece.choice, len(echo))
        self._written[piece.choice] = start + len(piece.text)
        logprobs = self._lister.for_text(piece.listed, start) if piece.listed else None
        if logprobs and piece.echoed:
            first = self._lister.for_text(piece.echoed, 0)
            logprobs = {name: first[name] + values for name, values in logprobs.items()}
        return {"text": echo + piece.text, "logprobs": logprobs}

    def _message(self, piece: Piece, form: str) -> dict[str, Any]:
        thought, answer = piece.parts or ("", piece.text)
        if form == "delta":
            parts = {"content": answer, **dict.fromkeys(_REASONING, thought)}
            return {name: text for name, text in parts.items() if text}
        unanswered = not answer and piece.trace and piece.trace.ends_in_reasoning
        return {
            "role": "assistant",
            "content": None if unanswered else answer,
            **dict.fromkeys(_REASONING, thought or None),
        }

    def _ending(self, trace: Trace) -> dict[str, Any]:
        self._unfinished, self._tokens = self._unfinished - 1, self._tokens + len(trace.token_ids)
        steps = [
            {"position": step.position, "action": step.action}
            | {"dropped": len(step.dropped.token_ids), "injected": step.injected}
            for step in trace.interventions
        ]
        ecusum = {
            "alarms": trace.alarms,
            "interventions": steps,
            "cost": trace.generated_tokens,
            "finish_reason": trace.finish_reason,
            "reasoning_tokens": trace.reasoning_tokens,
            "no_reply": trace.no_reply,
            "probes": [
                {"position": probe.position, "answer": probe.answer, "logprob": probe.logprob}
                for probe in trace.probes
            ],
            "exit_position": trace.exit_position,
            "seed": self._order.recipe.seed,
        }
        reason = "stop" if trace.finish_reason in FINISHED else "length"
        return {"finish_reason": reason, "ecusum": ecusum}
