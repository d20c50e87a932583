"""The engine's side of one controller: it feeds that the decode step's rows, and obeys it."""

from dataclasses import replace

import numpy as np

from ecusum_fast.control import commands as do
from ecusum_fast.control.controller import Controller
from ecusum_fast.engine.paging.sequence import Sequence
from ecusum_fast.kernels.decode_step import layout
from ecusum_fast.kernels.decode_step.state import DecodeState, RowSettings
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.sequence import Request

_ALARM_BITS = {"cusum": layout.CUSUM_ALARM, "log_e": layout.E_PROCESS_ALARM, None: 0}
_SAMPLER = {"temperature", "min_p", "top_k", "top_p"}
_SAMPLER |= {"presence_penalty", "frequency_penalty", "repetition_penalty"}
_SNAPSHOT_GAP = 64


def row_settings(recipe: Recipe, key: int = 0) -> RowSettings:
    """Return the recipe's sampler, score and thresholds as the decode step takes them."""
    return RowSettings(
        key=key,
        monitored=recipe.monitor,
        measures_plain=recipe.measures_plain,
        mu0=recipe.detector.mu0,
        lambda_=recipe.detector.lambda_,
        tau=recipe.detector.threshold,
        log_e_limit=recipe.detector.threshold,
        **recipe.sampling.model_dump(include=_SAMPLER),
        **recipe.score.model_dump(),
    )


class ControlledSequence(Sequence):
    """Its tokens are the transcript's, and then the quiet ones whose rows are in `unfed_rows`."""

    def __init__(self, request: Request, controller: Controller) -> None:
        super().__init__(request)
        recipe = controller.rules.recipe
        self.controller = controller
        self.watch = controller.watch
        self.alarm_bit = _ALARM_BITS[self.watch.column]  # The decode step raises these alarms.
        self.wake = do.WakeAt(0)
        self.wake_length = 0  # the same length, with the prompt
        self.unfed_rows = bytearray()  # of the decode step's record
        self.probe_guess: list[int] = []
        self.settings = row_settings(recipe, controller.transcript.key)
        if controller.prober and controller.prober.places.reach > 1:
            self.snapshot_gap = _SNAPSHOT_GAP // 4  # Each probe starts a little way back.
        elif controller.may_cut:
            self.snapshot_gap = _SNAPSHOT_GAP

    def catch_up(self) -> None:
        """Feed the controller the quiet tokens."""
        if self.unfed_rows:
            rows = np.frombuffer(self.unfed_rows, np.float32).reshape(-1, layout.RECORD_WIDTH)
            self.unfed_rows = bytearray()
            self.controller.feed_quiet(self.tokens[-len(rows) :], rows[:, 1:-1])

    def feed(self, row: list[float]) -> list[do.Command]:
        """Append the token of one row of the record, and return the controller's answer."""
        self.catch_up()
        self.cached_tokens = len(self.tokens)
        self.tokens.append(token := int(row[0]))
        if not self.probe_start:
            return self.controller.feed(token, row[1:-1])
        self.probe_guess = self.probe_guess[1:] if self.probe_guess[:1] == [token] else []
        return self.controller.feed_probe(token, row[layout.LOGPROB])

    def obey(self, commands: list[do.Command]) -> bool:
        """Carry out all commands but `Finish`. Return True if any changed the tokens."""
        for command in commands:
            match command:
                case do.Cut(position):
                    self.cut(position)
                case do.Inject(token_ids):
                    self.inject(token_ids)
                case do.SetSampling():
                    given: dict = {k: v for k, v in vars(command).items() if v is not None}
                    self.settings = replace(self.settings, **given)
                    self.slot_is_stale = True
                case do.StartProbe(position, cue, guess):
                    self.start_probe(position, cue)
                    self.probe_guess = guess
                case do.EndProbe():
                    self.end_probe()
                case do.WakeAt(length):
                    self.wake = command
                    self.wake_length = self.prompt_length + length
        return not all(isinstance(command, do.WakeAt) for command in commands)

    def load_slot(self, state: DecodeState) -> None:
        """Write its sampler and its recent history to the device."""
        self.catch_up()
        transcript = self.controller.transcript
        cusum, log_e = transcript.running_sums()
        state.load(
            self.slot,
            self.settings,
            transcript.generated,
            transcript.entropies,
            draws=transcript.drawn_tokens,
            cusum=cusum,
            log_e=log_e,
            prompt=self.request.prompt_ids,
        )
        self.slot_is_stale = False
