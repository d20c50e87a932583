"""A run's traces as something for a model to read."""

from collections.abc import Iterator

from ecusum_fast.errors import UsageError
from ecusum_fast.tasks.vocabulary import Vocabulary
from ecusum_fast.traces.store import TraceStore
from ecusum_fast.traces.trace import Trace

_COMPARED = 64  # tokens at the start of each trace


def readable(store: TraceStore) -> Iterator[Trace]:
    """One that ended in an error has no tokens, or some that no sound model wrote."""
    return (trace for trace in store.traces() if trace.token_ids and not trace.error)


def check_spelling(trace: Trace, vocabulary: Vocabulary, model: str) -> None:
    ids, stored = trace.token_ids[:_COMPARED], "".join(trace.pieces[:_COMPARED])
    # Where bytes are no valid text, a trace's pieces were decoded one by one.
    alone = (vocabulary.decode([token], special=True) for token in ids)
    if stored != "".join(vocabulary.pieces(ids)) and stored != "".join(alone):
        raise UsageError(
            f"{model} has a different tokenizer from the model that wrote the traces: it reads "
            f"item {trace.item_id}'s {stored[:30]!r} as {vocabulary.decode(ids)[:30]!r}"
        )
