"""A sequence as a trace."""

from typing import Any

from ecusum_fast.control.state import Controlled
from ecusum_fast.kernels.decode_step.layout import SCORES
from ecusum_fast.models.vocabulary import Vocabulary
from ecusum_fast.traces.trace import THINKING_BUDGET, Trace


def columns(sequence: Controlled, start: int, vocabulary: Vocabulary) -> dict[str, Any]:
    """The fields of `Tokens`, for the generated tokens from `start` on."""
    context, table = min(start, 4), sequence.table(start)
    ids = sequence.tokens[sequence.prompt_length + start - context :]
    return {
        "token_ids": ids[context:],
        "pieces": vocabulary.pieces(ids)[context:],
        "forced": table[-1] != 0,
        **dict(zip(SCORES, table[:-1], strict=True)),
    }


def _reasoning_spans(sequence: Controlled) -> list[list[int]]:
    """The line break that a thinking budget puts before the closing tag is not reasoning."""
    spans, forced = sequence.blocks.spans, sequence.table()[-1]
    for step in sequence.interventions:
        for span in spans if step.action == THINKING_BUDGET else ():
            inside = span[0] <= step.position < span[1] < step.position + step.injected
            if inside and forced[step.position]:
                span[1] = step.position
    return spans


def trace_of(sequence: Controlled, vocabulary: Vocabulary) -> Trace:
    request, text = sequence.request, vocabulary.decode(sequence.generated)
    text = text[: len(text) - sequence.overhang]
    reasoning, reply = sequence.blocks.split(text)
    spans = _reasoning_spans(sequence)
    return Trace(
        index=request.index,
        item_id=request.item_id,
        sample=request.sample,
        prompt_ids=request.prompt_ids,
        text=text,
        reasoning=reasoning,
        reply=reply,
        reasoning_spans=spans,
        no_reply=bool(spans) and not reply.strip(),
        finish_reason=sequence.finish_reason or "error",
        generated_tokens=sequence.cost,
        alarms=sequence.alarms,
        interventions=sequence.interventions,
        error=sequence.error,
        reused_tokens=sequence.reused,
        probes=sequence.probes,
        probe_tokens=sequence.probe_tokens,
        exit_position=sequence.exit_position,
        **columns(sequence, 0, vocabulary),
        **(sequence.likeliest(0, sequence.kept)._asdict() if sequence.listed else {}),
    )
