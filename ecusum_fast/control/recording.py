"""Turn a transcript into the trace that users get."""

from typing import Any

from ecusum_fast.control.transcript import Transcript
from ecusum_fast.tasks.vocabulary import Vocabulary
from ecusum_fast.traces.trace import THINKING_BUDGET, Trace


def token_columns(transcript: Transcript, start: int, vocabulary: Vocabulary) -> dict[str, Any]:
    """Return the fields of `Tokens`, for the generated tokens from `start` on."""
    context = min(start, 4)  # A token's text may depend on those before it.
    ids = transcript.tokens[transcript.prompt_length + start - context :]
    pieces = vocabulary.pieces(ids)[context:]
    return {"token_ids": ids[context:], "pieces": pieces, **transcript.columns(start)}


def _reasoning_spans(transcript: Transcript, forced: Any) -> list[list[int]]:
    """Return the blocks, less the line break that a budget puts before the closing tag."""
    spans = transcript.blocks.spans
    for step in transcript.interventions:
        for span in spans if step.action == THINKING_BUDGET else ():
            inside = span[0] <= step.position < span[1] < step.position + step.injected
            if inside and forced[step.position]:
                span[1] = step.position
    return spans


def trace_of(transcript: Transcript, vocabulary: Vocabulary, **fields: Any) -> Trace:
    """Return the trace so far. `fields` are those that a transcript does not know."""
    text = vocabulary.decode(transcript.generated)
    text = text[: len(text) - transcript.hidden_characters]
    reasoning, reply = transcript.blocks.split(text)
    columns = token_columns(transcript, 0, vocabulary)
    spans = _reasoning_spans(transcript, columns["forced"])
    if transcript.listed:
        columns = transcript.likeliest(0, transcript.kept)._asdict() | columns
    fields = {"probe_tokens": transcript.probe_tokens} | fields
    return Trace(
        prompt_ids=transcript.tokens[: transcript.prompt_length],
        text=text,
        reasoning=reasoning,
        reply=reply,
        reasoning_spans=spans,
        no_reply=bool(spans) and not reply.strip(),
        finish_reason=transcript.finish_reason or "error",
        generated_tokens=transcript.cost,
        alarms=transcript.alarms,
        interventions=transcript.interventions,
        error=transcript.error,
        probes=transcript.probes,
        exit_position=transcript.exit_span[0] if transcript.exit_span else None,
        rescue_tokens=transcript.rescue_tokens,
        **columns,
        **fields,
    )
