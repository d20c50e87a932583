"""Servers that have passed their checks, in the place of a loaded model."""

import logging
import weakref
from typing import Any

from ecusum_fast.control.rules import Rules
from ecusum_fast.errors import UsageError
from ecusum_fast.recipe import Recipe
from ecusum_fast.remote.backend import RemoteBackend, seats_of
from ecusum_fast.remote.limits import require_keepable
from ecusum_fast.remote.server import Examination
from ecusum_fast.remote.transport import Transport
from ecusum_fast.scheduling.generation import Generation
from ecusum_fast.settings import RemoteSettings
from ecusum_fast.tasks.vocabulary import Vocabulary

logger = logging.getLogger(__name__)


def served_model(settings: RemoteSettings) -> tuple[str, str]:
    """Ask the first server for its kind and the name of its model."""
    dialect = Examination(settings.urls[0], settings, Transport(settings)).dialect
    return dialect.kind, dialect.model


class RemoteEngine:
    """`context` is the most tokens that one sequence may have on every replica."""

    def __init__(self, settings: RemoteSettings, vocabulary: Vocabulary) -> None:
        self._settings, self._vocabulary = settings, vocabulary
        self._transport = Transport(settings)
        examinations = [Examination(url, settings, self._transport) for url in settings.urls]
        served = {(each.dialect.kind, each.dialect.model) for each in examinations}
        if len(served) > 1:
            listed = " and ".join(f"'{model}' on {kind}" for kind, model in sorted(served))
            raise UsageError(f"the replicas of remote.url must be alike, and they serve {listed}")
        self.kind, self.model = served.pop()
        logger.info("Checking '%s' on %s at %s", self.model, self.kind, ", ".join(settings.urls))
        self._servers = [each.checked(vocabulary) for each in examinations]
        self.context = min(each.context or vocabulary.positions for each in self._servers)
        # A server may have been started with a longer context than the config states.
        vocabulary.positions = max(vocabulary.positions, self.context)
        self._latest: weakref.ref[RemoteBackend] | None = None

    def describe(self) -> dict[str, Any]:
        """Return what a run records of its engine. The server alone knows its precision."""
        return {
            "precision": "server",
            "adapter": None,
            "implementation": self.kind,
            "backend": "remote",
            "hardware": f"a server ({self.kind})",
            "max_batch": sum(seats_of(each, self._settings) for each in self._servers),
            "remote": {
                "kind": self.kind,
                "model": self.model,
                "context": self.context,
                "seeded": all(each.takes_seeds for each in self._servers),
            },
            "fallbacks": {},
        }

    def require_keepable(self, recipe: Recipe) -> None:
        """Refuse a recipe that these servers would decode by other rules than ours."""
        require_keepable(recipe, self._servers)

    def start(self, recipe: Recipe) -> Generation[RemoteBackend]:
        self.require_keepable(recipe)
        rules = Rules(recipe, self._vocabulary, self._vocabulary.positions)
        if self._latest and (earlier := self._latest()):
            earlier.close()
        backend = RemoteBackend(self._servers, self._settings, self._transport, self.context)
        self._latest = weakref.ref(backend)
        return Generation(backend, rules)
