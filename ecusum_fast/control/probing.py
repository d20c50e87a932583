"""Take a probe at each place, take it back, and exit if its rule says so."""

from ecusum_fast.control.editing import Editor
from ecusum_fast.control.places import Places
from ecusum_fast.control.state import Controlled, Probing
from ecusum_fast.errors import UsageError
from ecusum_fast.exits import Exit, Probe
from ecusum_fast.exits.probe import read_box
from ecusum_fast.exits.settings import CUE
from ecusum_fast.grading.extraction import last_box
from ecusum_fast.kernels.decode_step.layout import FAILED
from ecusum_fast.models.vocabulary import Vocabulary
from ecusum_fast.reasoning.markup import Markup
from ecusum_fast.traces.trace import EXIT

_BOX_TOKENS = 256  # before the last probe, in which a box that was open then may have begun


class Prober:
    def __init__(
        self, settings: Exit, markup: Markup, vocabulary: Vocabulary, editor: Editor
    ) -> None:
        if settings.needs_calibration:
            raise UsageError("exit=probe has no threshold: give it a calibration, or exit.tau")
        self._settings, self._vocabulary, self._editor = settings, vocabulary, editor
        self.places, self._tagged = Places(settings, vocabulary), markup.found
        self._cue, self._closing = vocabulary.encode(settings.cue), markup.closing_ids("\n")
        self._brace = [] if settings.cue.endswith("{") else vocabulary.encode("{")[-1:]
        self._room = len(self._closing) + len(self._cue) + settings.max_tokens

    def fit_to_prompt(self, sequence: Controlled, asks_for_box: bool) -> None:
        """Decide whether the sequence gets probes, and whether a box may be its whole reply."""
        settings = self._settings
        wants_box = asks_for_box or settings.cue != CUE
        sequence.takes_box = wants_box or settings.ending != "auto" or not settings.exits
        sequence.probed = settings.prompts == "all" or (settings.prompts == "boxed" and wants_box)
        # Without reasoning to close, an exit has only the box to end with.
        sequence.probed &= sequence.takes_box or self._tagged

    def begin(self, sequence: Controlled) -> bool:
        """After a drawn token. True if the sequence now holds a probe's cue."""
        if sequence.answering or sequence.due or sequence.exit_position is not None:
            return False
        place = self.places.find(sequence)
        if place is None or place + self._room > sequence.limit or not self._reasons(sequence):
            return False
        last = sequence.probes[-1] if sequence.probes else None
        guess = last.token_ids[:-1] if last and last.answer and last.token_ids else self._brace
        sequence.probing = Probing(guess[: self._settings.max_tokens - 1])
        sequence.branch(place, self._cue)
        return True

    def accept(self, sequence: Controlled, token: int, logprob: float) -> bool:
        """The probe's next token. True if that ends it, and the sequence is its own again."""
        probing, settings, answer = sequence.probing, self._settings, None
        if token != FAILED:
            sequence.tokens.append(token)
            probing.logprob.append(logprob)
            probing.guess = probing.guess[1:] if probing.guess[:1] == [token] else []
        ids = sequence.tokens[sequence.fork + len(self._cue) :]
        if token != FAILED and token not in self._vocabulary.eos_ids:
            closed, answer = read_box(settings.cue, self._vocabulary.decode(ids))
            if not closed and len(ids) < settings.max_tokens:
                return False
        position, cost = sequence.fork - sequence.prompt_length, len(self._cue) + len(ids)
        sequence.rejoin()
        sequence.probes.append(
            Probe(
                position=position, answer=answer, logprob=probing.logprob, token_ids=ids, cost=cost
            )
        )
        sequence.cost, sequence.probe_tokens = sequence.cost + cost, sequence.probe_tokens + cost
        if settings.fires(sequence.probes):
            self._exit(sequence, position, ids)
        return True

    def unsettled(self, sequence: Controlled) -> int:
        """How many of its last tokens an exit may yet drop."""
        may_exit = self._settings.exits and sequence.probed and not sequence.blocks.replying
        return self.places.reach * may_exit

    def _reasons(self, sequence: Controlled) -> bool:
        """A model without tags does until it has written a box."""
        blocks = sequence.blocks
        if blocks.is_open() or self._tagged or blocks.replying or sequence.boxed:
            return blocks.is_open()
        start = sequence.prompt_length + max(0, sequence.last_probed - _BOX_TOKENS)
        sequence.boxed = last_box(self._vocabulary.decode(sequence.tokens[start:])) is not None
        return not sequence.boxed

    def _exit(self, sequence: Controlled, position: int, box: list[int]) -> None:
        """Without a block to close, only the box can end the reasoning."""
        injected = self._closing * sequence.blocks.is_open(position)
        if (self._settings.ending != "write_up" and sequence.takes_box) or not injected:
            injected, sequence.finish_reason = [*injected, *self._cue, *box], "stop"
        self._editor.splice(sequence, EXIT, position, injected)
        sequence.exited = position, sequence.kept
