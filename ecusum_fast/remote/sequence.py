"""The remote side of one controller: it words the next request, and feeds what comes back."""

import hashlib
import math
from collections import Counter
from dataclasses import replace

import numpy as np

from ecusum_fast.control import commands as do
from ecusum_fast.control.controller import Controller
from ecusum_fast.monitor.replaying import continue_scores
from ecusum_fast.monitor.scores import ROW
from ecusum_fast.remote.entropy import Sampled, Stage, sampled
from ecusum_fast.remote.limits import BLOCKING, counts_generated_tokens, needs_entropy
from ecusum_fast.remote.messages import IMPOSSIBLE, Ask, Drawn, Listing
from ecusum_fast.remote.server import Server
from ecusum_fast.remote.transport import Call
from ecusum_fast.settings import MOST_LISTED

_SAMPLER = {"temperature", "top_k", "top_p", "ignore_eos"}
_SAMPLER |= {"presence_penalty", "frequency_penalty", "repetition_penalty"}
_SCORED_TOGETHER = 256  # tokens, since a cut or a probe wastes the scores of those after it
_CERTAIN, _UNLISTED = Sampled(0.0, 0.0, True), Sampled(0.0, 0.0, False)
_NOT_ASKED = Sampled(math.nan, math.nan, False)


def _likeliest_row(listing: Listing | None, count: int) -> list[float]:
    """Return a row of `Likeliest`."""
    own, listed = listing or (-math.inf, {})
    ids = sorted(listed, key=listed.__getitem__, reverse=True)[:count]
    lacking = count - len(ids)
    return [own, *ids, *[-1] * lacking, *map(listed.__getitem__, ids), *[-math.inf] * lacking]


class RemoteSequence:
    """It has up to two calls under way: its `stream`, and a `probe`.

    During a probe the stream goes on, and its tokens wait. So the next probe begins only after this
    one is judged, and the controller sees everything in the order of the transcript.
    """

    def __init__(self, controller: Controller, wants_entropy: bool) -> None:
        self.controller = controller
        self.stream: Call | None = None
        self.probe: Call | None = None
        self.failed_tries = 0  # in a row, on servers that seemed well
        self.has_finished = False
        self._recipe = recipe = controller.rules.recipe
        self._transcript = controller.transcript
        self._sampling = do.SetSampling(recipe.sampling.min_p, 0.0)
        self._unfed: list[Drawn] = []
        self._unfed_probe: list[Drawn] = []
        self._probe_prompt: list[int] | None = None  # with what the probe has drawn so far
        self._probe_end = 0  # the length at which the probe is over at the latest
        self._generated: Counter[int] = Counter()  # kept only under a penalty that counts them
        # A server would not penalise tokens that we sent it, so such a reply must come in one go.
        self._is_indivisible = counts_generated_tokens(recipe.sampling)
        wants_entropy = wants_entropy or recipe.sampling.logprobs > 0 or needs_entropy(recipe)
        self._lists_entropy = bool(recipe.sampling.temperature and wants_entropy)
        self._ask: Ask | None = None  # the one that drew the unfed tokens
        self._stage: Stage = "plain"

    @property
    def calls(self) -> list[Call]:
        return [call for call in (self.stream, self.probe) if call]

    @property
    def is_probing(self) -> bool:
        return self._probe_prompt is not None

    def next_ask(self, server: Server, seat: int) -> Ask | None:
        """Return the request that is due: the probe's while it `is_probing`, else the stream's."""
        slot, dialect = seat if server.slots else None, server.dialect
        if (prompt := self._probe_prompt) is not None:
            count = min(self._probe_end - len(prompt), dialect.probe_segment_tokens)
            seed = 0 if server.takes_seeds else None
            return None if self.probe else Ask(list(prompt), count, 0.0, seed, listed=1, slot=slot)
        if self.stream:
            return None
        transcript, rules = self._transcript, self.controller.rules
        count = transcript.limit - transcript.kept
        penalty = self._sampling.penalty
        marked = (
            rules.vocabulary.word_ids(self.controller.policy.penalised_words) if penalty else []
        )
        noise = hashlib.blake2b(
            f"{transcript.key}:{transcript.drawn_tokens}".encode(), digest_size=8
        )
        self._stage = server.stage
        changed = {k: v for k, v in vars(self._sampling).items() if k in _SAMPLER and v is not None}
        self._ask = ask = Ask(
            list(transcript.tokens),
            count if self._is_indivisible else min(count, dialect.segment_tokens),
            seed=int.from_bytes(noise.digest()) >> 1 if server.takes_seeds else None,
            min_p=self._sampling.min_p,
            logit_bias=dict.fromkeys(marked, -penalty),
            stop_token_ids=tuple(sorted(rules.ending_ids - {do.NO_TOKEN})),
            listed=MOST_LISTED if self._lists_entropy else transcript.listed,
            slot=slot,
            **self._recipe.sampling.model_dump(include=_SAMPLER) | changed,
        )
        return ask if ask.temperature else replace(ask, top_k=0, top_p=1.0, min_p=0.0)

    def collect(self, call: Call, has_ended: bool) -> bool:
        """Take what a call has brought, and forget it if it has ended. Tell if any was of use."""
        if call is self.probe:
            self._unfed_probe += call.take()
            self.probe = None if has_ended else call
        elif self._is_indivisible and not has_ended:
            return False
        elif self._is_indivisible and call.error:  # It must be drawn again from its start.
            self._close_stream()
            return False
        else:
            self._unfed += call.take()
            self.stream = None if has_ended else call
        return call.received_tokens > 0

    def feed(self) -> tuple[int, int]:
        """Feed all that can be fed. Count the tokens that got an entropy, and the exact ones."""
        with_entropy = exact = 0
        while not self.has_finished and (self._unfed_probe if self.is_probing else self._unfed):
            if self._probe_prompt is not None:
                token, listing = self._unfed_probe.pop(0)
                self._probe_prompt.append(token)
                # A token without a listing must not count as a sure one.
                logprob = min(listing.logprob, 0.0) if listing else IMPOSSIBLE
                self.obey(self.controller.feed_probe(token, logprob))
            else:
                fed = [each for each in self._feed_tokens() if each is not _NOT_ASKED]
                with_entropy += len(fed)
                exact += sum(each.is_exact for each in fed)
        return with_entropy, exact

    def obey(self, commands: list[do.Command]) -> None:
        """Carry the commands out. The controller's transcript has already followed each cut."""
        for command in commands:
            match command:
                case do.SetSampling(block_until=until, banned=banned) if (
                    banned or until > self._transcript.kept
                ):
                    return self.obey(self.controller.fail(f"remote.url rules out {BLOCKING}"))
                case do.SetSampling():
                    self._sampling = command
                    self._close_stream()
                case do.Cut() | do.Inject():
                    self._close_stream()
                case do.StartProbe(position, cue):
                    kept = self._transcript.tokens[: self._transcript.prompt_length + position]
                    self._probe_prompt = kept + cue
                    self._probe_end = len(self._probe_prompt) + self._recipe.exit.max_tokens
                case do.EndProbe():
                    self._close_probe()
                case do.Finish():
                    self.has_finished = True
                    self.close()

    def close(self) -> None:
        """Stop both calls."""
        self._close_stream()
        self._close_probe()

    def _close_stream(self) -> None:
        """What the server drew in vain counts in the cost, as far as it has reached us."""
        if self.stream:
            self.stream.cancel()
            self._unfed += self.stream.take()
        self.controller.discard(len(self._unfed))
        self.stream, self._unfed = None, []

    def _close_probe(self) -> None:
        if self.probe:
            self.probe.cancel()
        self.probe, self._probe_prompt, self._unfed_probe = None, None, []

    def _penalty(self, token: int) -> float:
        sampling, count = self._recipe.sampling, self._generated[token]
        bias = self._ask.logit_bias.get(token, 0.0) if self._ask else 0.0
        return sampling.presence_penalty * (count > 0) + sampling.frequency_penalty * count - bias

    def _sampled(self, token: int, listing: Listing | None) -> Sampled:
        assert self._ask
        if not self._lists_entropy:
            return _NOT_ASKED if self._ask.temperature else _CERTAIN
        if not (listing and listing.likeliest):
            return _UNLISTED
        penalty = self._penalty if self._is_indivisible or self._ask.logit_bias else None
        return sampled(token, listing, self._ask, self._stage, penalty)

    def _feed_tokens(self) -> list[Sampled]:
        """Feed unfed tokens up to the first that brings a command. Return what each was."""
        transcript, recipe = self._transcript, self._recipe
        drawn, found = self._unfed[:_SCORED_TOGETHER], []
        for token, listing in drawn:
            found.append(self._sampled(token, listing))
            self._generated[token] += self._is_indivisible
        token_ids = [token for token, _ in drawn]
        rows = np.zeros((len(drawn), len(ROW)), np.float32)
        rows[:, :2] = [each[:2] for each in found]
        if recipe.monitor:
            recent = transcript.recent(max(recipe.score.window, recipe.score.spike_window))
            sums = transcript.running_sums()
            continue_scores(*recent, sums, token_ids, rows, recipe.score, recipe.detector)
        if transcript.listed:
            listed = [_likeliest_row(listing, transcript.listed) for _, listing in drawn]
            transcript.list_likeliest(transcript.kept, listed)

        count, commands = 0, list[do.Command]()
        for token, scores in zip(token_ids, rows.tolist(), strict=True):
            count, commands = count + 1, self.controller.feed(token, scores)
            if commands and not all(isinstance(command, do.WakeAt) for command in commands):
                break
        if self._is_indivisible:
            self._generated.subtract(token_ids[count:])
        del self._unfed[:count]
        self.obey(commands)
        return found[:count]
