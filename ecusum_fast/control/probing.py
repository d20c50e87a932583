"""A probe asks the model for its answer in the middle of its reasoning, and may end that."""

from ecusum_fast.control.commands import NO_TOKEN, EndProbe, StartProbe
from ecusum_fast.control.editing import Editor
from ecusum_fast.control.places import Places
from ecusum_fast.policies.exits.probe import Probe, read_box
from ecusum_fast.policies.exits.settings import CUE
from ecusum_fast.tasks.grading.extraction import last_box
from ecusum_fast.traces.trace import EXIT

_BOX_TOKENS = 256  # before the last probe, in which a box that was open then may have begun


class Prober:
    """It takes one transcript's probes. `keeps_box` says that a probe's box may be the reply."""

    def __init__(self, editor: Editor, places: Places, keeps_box: bool) -> None:
        rules = editor.rules
        self.places = places
        self.position: int | None = None  # of the probe that is under way
        self._settings = rules.recipe.exit
        self._vocabulary = rules.vocabulary
        self._has_tags = rules.markup.found
        self._transcript = editor.transcript
        self._editor = editor
        self._keeps_box = keeps_box
        self._cue = rules.vocabulary.encode(self._settings.cue)
        self._closing = rules.markup.closing_ids("\n")
        self._token_ids: list[int] = []
        self._logprobs: list[float] = []
        self._box_seen_after = -1  # interventions, since any later one may have cut that box

    @classmethod
    def for_prompt(cls, editor: Editor, asks_for_box: bool) -> "Prober | None":
        """Return None if such a prompt gets no probes."""
        rules, settings = editor.rules, editor.rules.recipe.exit
        wants_box = asks_for_box or settings.cue != CUE
        keeps_box = wants_box or settings.ending != "auto" or not settings.exits
        is_probed = settings.prompts == "all" or (settings.prompts == "boxed" and wants_box)
        # Without reasoning to close, an exit has only the box to end with.
        if rules.places and is_probed and (keeps_box or rules.markup.found):
            return cls(editor, rules.places, keeps_box)
        return None

    def start_if_due(self) -> None:
        """Start a probe if the last token shows that a new thought begins."""
        position = None if self._transcript.exit_span else self.places.find(self._transcript)
        room = len(self._closing) + len(self._cue) + self._settings.max_tokens
        if position is not None and position + room <= self._transcript.limit and self._reasons():
            self.position = position
            self._token_ids, self._logprobs = [], []
            self._editor.commands.append(self.start_command(position))

    def start_command(self, position: int) -> StartProbe:
        """Return the command for the probe under way. It guesses the last probe's answer."""
        guess = [] if self._settings.cue.endswith("{") else self._vocabulary.encode("{")[-1:]
        for last in self._transcript.probes[-1:]:
            guess = last.token_ids[:-1] if last.answer and last.token_ids else guess
        guess = guess[len(self._token_ids) : self._settings.max_tokens - 1]
        return StartProbe(position, self._cue + self._token_ids, guess)

    def feed(self, token: int, logprob: float) -> None:
        """Take the probe's next token. If that ends the probe, exit or go on."""
        assert self.position is not None
        ids, answer = self._token_ids, None
        if token != NO_TOKEN:
            ids.append(token)
            self._logprobs.append(logprob)
        if token != NO_TOKEN and token not in self._vocabulary.eos_ids:
            closed, answer = read_box(self._settings.cue, self._vocabulary.decode(ids))
            if not closed and len(ids) < self._settings.max_tokens:
                return
        position, self.position = self.position, None
        cost = len(self._cue) + len(ids)
        self._editor.commands.append(EndProbe())
        self._transcript.add_probe(
            Probe(
                position=position, answer=answer, logprob=self._logprobs, token_ids=ids, cost=cost
            )
        )
        if self._settings.fires(self._transcript.probes):
            self._exit(position)

    def unsettled_tokens(self) -> int:
        """Count the last tokens that an exit may yet drop."""
        return self.places.reach * (self._settings.exits and not self._transcript.blocks.replying)

    def _reasons(self) -> bool:
        """Tell whether the model is reasoning. One without tags is until it has written a box."""
        transcript, blocks = self._transcript, self._transcript.blocks
        if blocks.is_open() or self._has_tags or blocks.replying:
            return blocks.is_open()
        edits = len(transcript.interventions)
        start = transcript.prompt_length + max(0, transcript.last_probe_position - _BOX_TOKENS)
        if self._box_seen_after == edits:
            return False
        if last_box(self._vocabulary.decode(transcript.tokens[start:])) is not None:
            self._box_seen_after = edits
        return self._box_seen_after != edits

    def _exit(self, position: int) -> None:
        """End the reasoning. Without a block to close, only the probe's box can do that."""
        injected = self._closing * self._transcript.blocks.is_open(position)
        if (self._settings.ending != "write_up" and self._keeps_box) or not injected:
            injected = [*injected, *self._cue, *self._token_ids]
            self._transcript.finish("stop")
        self._editor.splice(EXIT, position, injected)
