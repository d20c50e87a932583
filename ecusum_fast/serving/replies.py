"""A request's pieces in OpenAI's shapes, whole or as chunks."""

import time
import uuid
from typing import Any

from ecusum_fast.serving.completion import Completion
from ecusum_fast.serving.logprobs import Lister
from ecusum_fast.serving.orders import Order
from ecusum_fast.serving.service import Piece
from ecusum_fast.tasks.vocabulary import Vocabulary
from ecusum_fast.traces.trace import FINISHED, Trace

# vLLM has had both names, and clients read one or the other.
_REASONING = "reasoning", "reasoning_content"


class Reply:
    """Pass every piece to `whole`, or every piece to `chunk`."""

    def __init__(self, order: Order, model: str, chat: bool, vocabulary: Vocabulary) -> None:
        self._order, self._chat = order, chat
        self._completions: dict[int, Completion] = {}  # of each choice that has begun
        self._vocabulary = vocabulary.skipping(order.recipe.sampling.skip_special_tokens)
        self._lister = Lister(self._vocabulary, order.listed or 0, order.names_by_id)
        name = f"{'chatcmpl' if chat else 'cmpl'}-{uuid.uuid4().hex}"
        self._head = {"id": name, "created": int(time.time()), "model": model}
        self._unfinished, self._tokens = order.choices, 0
        self._reasoning_tokens = 0

    @property
    def complete(self) -> bool:
        return not self._unfinished

    def whole(self, pieces: list[Piece]) -> dict[str, Any]:
        choices = [self._choice(piece, "message") for piece in sorted(pieces, key=lambda p: p[0])]
        kind = "chat.completion" if self._chat else "text_completion"
        whole = {"object": kind, "choices": choices, "usage": self._usage()}
        return self._head | whole | (self._prompt_ids(0) if self._chat else {})

    def first_chunks(self) -> list[dict[str, Any]]:
        role = {"delta": {"role": "assistant", "content": ""}, "logprobs": None}
        choices = range(self._order.choices if self._chat else 0)
        chunks = (self._chunk([{"index": i, **role, "finish_reason": None}]) for i in choices)
        return [chunk | self._prompt_ids(0) for chunk in chunks]

    def chunk(self, piece: Piece) -> dict[str, Any]:
        return self._chunk([self._choice(piece, "delta")])

    def usage_chunk(self) -> dict[str, Any]:
        return self._chunk([]) | {"usage": self._usage()}

    def _chunk(self, choices: list[dict[str, Any]]) -> dict[str, Any]:
        kind = "chat.completion.chunk" if self._chat else "text_completion"
        return self._head | {"object": kind, "choices": choices}

    def _usage(self) -> dict[str, Any]:
        prompt = sum(len(prompt.ids) for prompt in self._order.prompts)
        counts = {"prompt_tokens": prompt, "completion_tokens": self._tokens}
        details = {"completion_tokens_details": {"reasoning_tokens": self._reasoning_tokens}}
        return counts | {"total_tokens": prompt + self._tokens} | details

    def _choice(self, piece: Piece, form: str) -> dict[str, Any]:
        if self._chat:
            logprobs = piece.listed and self._lister.for_chat(piece.listed)
            said: dict[str, Any] = {form: self._message(piece, form), "logprobs": logprobs}
        else:
            first = piece.choice not in self._completions
            said = self._text(piece) | (self._prompt_ids(piece.choice) if first else {})
        if self._order.returns_ids:
            said["token_ids"] = list(piece.ids)
        choice = {"index": piece.choice, **said, "finish_reason": None}
        return choice | self._ending(piece.trace) if piece.trace else choice

    def _text(self, piece: Piece) -> dict[str, Any]:
        if piece.choice not in self._completions:
            prompt = self._order.prompt_of(piece.choice) if self._order.echoes else None
            self._completions[piece.choice] = Completion(self._vocabulary, prompt)
        completion, logprobs = self._completions[piece.choice], None
        text = completion.text(piece.text, piece.ids)
        if piece.listed:
            first = piece.echoed and self._lister.for_text(
                piece.echoed, completion.prompt_offsets()
            )
            logprobs = self._lister.for_text(piece.listed, completion.offsets(piece.ids))
            if first:
                logprobs = {name: first[name] + values for name, values in logprobs.items()}
        return {"text": text, "logprobs": logprobs}

    def _prompt_ids(self, choice: int) -> dict[str, list[int]]:
        """Return the field that `return_token_ids` adds for that choice's prompt."""
        wanted = self._order.returns_ids
        return {"prompt_token_ids": self._order.prompt_of(choice).ids} if wanted else {}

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
        self._reasoning_tokens += trace.reasoning_tokens or 0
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
