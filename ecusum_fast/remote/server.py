"""Ask a server what it is, and check that it has our tokenizer and obeys our sampler."""

import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from ecusum_fast.control.calibration.bounds import SAMPLE_TEXT
from ecusum_fast.errors import UsageError, unknown
from ecusum_fast.remote.dialects import DIALECTS, Dialect
from ecusum_fast.remote.entropy import Stage
from ecusum_fast.remote.messages import Ask, Listing, Refused, ServerError, Unreachable
from ecusum_fast.remote.replicas import rest_seconds
from ecusum_fast.remote.transport import Transport
from ecusum_fast.settings import MOST_LISTED, RemoteSettings
from ecusum_fast.tasks.vocabulary import Vocabulary

T = TypeVar("T")
_OPEN_PROMPT = "Some words picked at random: river, seven,"  # Many tokens may follow it.
_TIGHTEST_CUTS: dict[str, Any] = {"top_k": 1, "top_p": 1e-6, "min_p": 1.0}
_HOT = 2.0  # the highest temperature that every server takes
_TRIES = 16
_TIE = 1e-3
_BY_CHANCE = 1e-9  # An obedient server fails the check for hidden cuts at most this often.


@dataclass(frozen=True)
class Server:
    """This is what a server has shown of itself. None means that it does not say."""

    url: str
    dialect: Dialect
    context: int | None  # the most tokens of one sequence
    slots: int | None
    takes_seeds: bool
    stage: Stage  # of the log-probabilities that it lists
    unkept_cuts: dict[str, str]  # the reason, by the name of the setting


class Examination:
    """It asks one server a few short questions. Making it finds the server's kind and model."""

    def __init__(self, url: str, settings: RemoteSettings, transport: Transport) -> None:
        self._url, self._settings, self._transport = url, settings, transport
        self.dialect = self._guarded(self._identify)

    def checked(self, vocabulary: Vocabulary) -> Server:
        """Return the server's facts, or refuse a server that nothing could be decoded with."""
        return self._guarded(lambda: self._check(vocabulary))

    def _guarded(self, work: Callable[[], T]) -> T:
        try:
            return work()
        except ServerError as error:
            raise UsageError(f"cannot use the server at {self._url}: {error}") from None
        except (LookupError, TypeError, AttributeError):
            raise UsageError(
                f"the server at {self._url} does not answer as remote.kind={self._settings.kind} "
                f"should. It must be one of {', '.join(DIALECTS)}."
            ) from None

    def _patiently(self, request: Callable[[], T]) -> T:
        """Wait for a server that is busy or loading. A wrong address is reported at once."""
        for failures in itertools.count(1):
            try:
                return request()
            except ServerError as error:
                if isinstance(error, Refused | Unreachable) or failures > self._settings.retries:
                    raise
                time.sleep(rest_seconds(failures, error))
        raise AssertionError

    def _fetch(self, path: str, body: Any = None) -> Any:
        return self._patiently(lambda: self._transport.fetch(self._url + path, body))

    def _listings(self, ask: Ask) -> list[tuple[int, Listing]]:
        def request() -> list[tuple[int, Listing]]:
            call = self._transport.draw(self._url, self.dialect, ask)
            call.future.result()
            if call.error:
                raise call.error
            return [(token, listing) for token, listing in call.take() if listing]

        return self._patiently(request)

    def _identify(self) -> Dialect:
        cards = {card["id"]: card for card in self._fetch("/v1/models")["data"]}
        name = self._settings.model
        if name is None and len(cards) != 1:
            raise UsageError(
                f"the server at {self._url} has {len(cards)} models. Set remote.model to one of: "
                f"{', '.join(cards)}."
            )
        if name is not None and name not in cards:
            raise unknown("remote.model", name, cards)
        self._card = cards[name or next(iter(cards))]
        owners = {dialect.owner: kind for kind, dialect in DIALECTS.items()}
        kind: str | None = self._settings.kind
        if kind == "auto":
            kind = owners.get(self._card.get("owned_by"))
        if kind is None:
            raise UsageError(
                f"the server at {self._url} does not say what it is. Set remote.kind to one of "
                f"{', '.join(DIALECTS)}."
            )
        return DIALECTS[kind](self._card["id"])

    def _check(self, vocabulary: Vocabulary) -> Server:
        self._require_same_tokens(vocabulary)
        context, slots = self.dialect.capacity(self._card, self._fetch)
        seeded = self._settings.seeded
        takes_seeds = self.dialect.takes_seeds(self._fetch) if seeded == "auto" else seeded
        ask = Ask(vocabulary.encode_raw(_OPEN_PROMPT), 8, _HOT, ignore_eos=True, listed=MOST_LISTED)
        ask = replace(ask, seed=0 if takes_seeds else None)
        stage = self._listed_stage(ask, vocabulary.size)
        self._require_no_hidden_cut(replace(ask, max_tokens=32), stage)
        reasons = {name: self._why_unkept(ask, name) for name in _TIGHTEST_CUTS}
        unkept = {name: reason for name, reason in reasons.items() if reason}
        return Server(self._url, self.dialect, context, slots, takes_seeds, stage, unkept)

    def _require_same_tokens(self, vocabulary: Vocabulary) -> None:
        """We send ids, so a server may split a text otherwise if it reads each id as we do."""
        tokenizer = vocabulary.tokenizer
        in_use = f"{tokenizer.chat_template} {tokenizer.eos_token} {vocabulary.markup().describe()}"
        marks = [mark for mark in tokenizer.get_added_vocab() if mark in in_use and mark.strip()]
        ids = vocabulary.encode(text := SAMPLE_TEXT + "".join(sorted(marks)))
        if self.dialect.tokenize(text, self._fetch) == ids:
            return
        try:
            theirs = self.dialect.detokenize(ids, self._fetch)
        except ServerError:  # Some of our ids lie past the end of its vocabulary.
            theirs = ""
        if "".join(theirs.split()) != "".join(vocabulary.decode(ids, special=True).split()):
            raise UsageError(
                f"the server at {self._url} has another tokenizer than model.path. Set model.path "
                f"to the checkpoint that its model '{self.dialect.model}' was made from."
            )

    def _listed_stage(self, ask: Ask, vocabulary_size: int) -> Stage:
        """Compare one position's listings at two temperatures."""
        spreads = []
        for temperature in 1.0, _HOT:
            # llama.cpp lists nothing for part of a character, so it may take another seed.
            first = replace(ask, max_tokens=1, temperature=temperature)
            seeds = [None] * _TRIES if ask.seed is None else range(_TRIES)
            tries = (self._listings(replace(first, seed=seed)) for seed in seeds)
            if not (listings := next(filter(None, tries), None)):
                raise Refused("it returns no log-probabilities")
            values = sorted(listings[0][1].likeliest.values(), reverse=True)[:MOST_LISTED]
            is_too_low = values[0] < -math.log(2 * vocabulary_size)
            if values[0] > _TIE or is_too_low or math.fsum(map(math.exp, values)) > 1.05:
                raise Refused("it lists logits. Start it with --logprobs-mode raw_logprobs")
            spreads.append(values[0] - values[-1])
        if spreads[1] >= 0.75 * spreads[0]:
            return "plain"
        return "cut" if self.dialect.cuts_tempered_listings else "tempered"

    def _require_no_hidden_cut(self, ask: Ask, stage: Stage) -> None:
        """With every cut off and a high temperature, some token must be an unlikely one."""
        power, chance = 1 / _HOT if stage == "plain" else 1.0, 1.0
        for _, listing in self._listings(ask):
            values = sorted(listing.likeliest.values(), reverse=True)[:MOST_LISTED]
            if listing.logprob < values[-1]:
                return
            unlisted_mass = max(0.0, 1 - math.fsum(map(math.exp, values)) - _TIE)
            listed = math.fsum(math.exp(value * power) for value in values)
            chance *= listed / (listed + unlisted_mass * math.exp(values[-1] * (power - 1)))
        if chance < _BY_CHANCE:
            raise Refused(
                "it does not obey the sampler: with no cut and a high temperature, it drew only "
                "the likeliest tokens"
            )

    def _why_unkept(self, ask: Ask, cut: str) -> str | None:
        """At its tightest, a cut leaves only the likeliest token."""
        try:
            listings = self._listings(replace(ask, **{cut: _TIGHTEST_CUTS[cut]}))
        except Refused as error:
            return str(error)
        obeys = all(each.logprob >= max(each.likeliest.values()) - _TIE for _, each in listings)
        return None if obeys else "it draws tokens that this cut should remove"
