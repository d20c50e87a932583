"""What a recipe needs of a server, and the refusal of one that a server cannot keep."""

from collections.abc import Iterable, Iterator

from ecusum_fast.errors import UsageError
from ecusum_fast.monitor.detectors import reads_tokens_alone
from ecusum_fast.policies import BUILT_IN, Block, EarlyExit, MgtbPolicy, Rescue, Stop, Vanilla
from ecusum_fast.recipe import Recipe
from ecusum_fast.remote.server import Server
from ecusum_fast.settings import Sampling

BLOCKING = "policy=block: no server can ban the tokens that would repeat an n-gram"
_BLIND_POLICIES = set(map(type, BUILT_IN.values())) - {EarlyExit}  # They read no entropy.


def needs_entropy(recipe: Recipe) -> bool:
    """Tell whether anything reads the entropies. A policy or a detector of the user's own may."""
    detector_reads = recipe.monitor and not reads_tokens_alone(recipe.detector)
    return detector_reads or type(recipe.policy) not in _BLIND_POLICIES


def counts_generated_tokens(sampling: Sampling) -> bool:
    """Tell whether a penalty depends on which of a sequence's tokens were generated."""
    return bool(sampling.presence_penalty or sampling.frequency_penalty)


def _objections_of_all(recipe: Recipe) -> Iterator[str]:
    if isinstance(recipe.policy, Block):
        yield BLOCKING
    if isinstance(recipe.policy, MgtbPolicy):
        yield "policy=mgtb: no server can ban an n-gram"
    if recipe.measures_plain:
        name = "plain_scores" if recipe.plain_scores else f"detector={recipe.detector.name}"
        yield f"{name}: a server lists too few tokens for the entropy of the whole softmax"
    asking_again = {
        f"policy={recipe.policy.name}": type(recipe.policy) not in (Vanilla, Stop, Rescue),
        "reasoning.budget": recipe.reasoning.budget is not None,
        f"exit={recipe.exit.name}": recipe.exit.exits,
    }
    for penalty in "presence_penalty", "frequency_penalty":
        for name, asks_again in asking_again.items():
            if asks_again and getattr(recipe.sampling, penalty):
                yield (
                    f"sampling.{penalty} with {name}: when we ask again, a server takes the "
                    "generated tokens for the prompt, and no longer penalises them"
                )


def _objections_of(server: Server, recipe: Recipe) -> Iterator[str]:
    sampling, uncut = recipe.sampling, Sampling(min_p=0)
    yield from server.dialect.objections(sampling)
    for name, reason in server.unkept_cuts.items():
        if sampling.temperature and getattr(sampling, name) != getattr(uncut, name):
            yield f"sampling.{name}: {reason}. Set sampling.{name}={getattr(uncut, name):g}"
    if recipe.policy.penalised_words and not server.dialect.takes_logit_bias:
        yield f"policy={recipe.policy.name}: it takes no bias on logits"
    if sampling.logprobs and server.stage != "plain":
        yield "sampling.logprobs: it lists log-probabilities only after the temperature"


def require_keepable(recipe: Recipe, servers: Iterable[Server] = ()) -> None:
    """Refuse what no server can keep, and what one of these cannot."""
    if objections := list(_objections_of_all(recipe)):
        raise UsageError(f"remote.url rules out {'; and '.join(objections)}.")
    for server in servers:
        if objections := list(_objections_of(server, recipe)):
            raise UsageError(
                f"the {server.dialect.kind} server at {server.url} cannot keep "
                f"{'; nor '.join(objections)}."
            )
