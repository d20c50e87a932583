"""What a second model needs to take the sequences that `policy=rescue` has handed over."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Literal, get_args

from ecusum_fast.control.votes import Vote
from ecusum_fast.errors import UsageError, unknown
from ecusum_fast.monitor.detectors import Length
from ecusum_fast.policies import Vanilla
from ecusum_fast.policies.exits.settings import Exit
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.generation import Generation
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.tasks.vocabulary import Vocabulary
from ecusum_fast.traces.trace import Trace

Resume = Literal["change_point", "start"]
UNDER_A_VOTE = "a vote cannot go with a rescue, whose answers come only after all other samples"


def second_recipe(recipe: Recipe, resume: Resume, is_remote: bool) -> Recipe:
    """Return the same sampling and budget without control, which was fitted on the first model."""
    sampling = recipe.sampling
    if (
        is_remote
        and resume != "start"
        and (sampling.presence_penalty or sampling.frequency_penalty)
    ):
        raise UsageError(
            "a server takes the kept tokens for the prompt, so a presence or frequency penalty "
            "would pass them over. Set rescue.resume=start."
        )
    never = Length(cap=2**40).changed(mu0=recipe.detector.mu0, lambda_=recipe.detector.lambda_)
    plain_scores = recipe.measures_plain and not is_remote
    return recipe.changed(policy=Vanilla(), detector=never, exit=Exit(), plain_scores=plain_scores)


def shares_tokens(first: Vocabulary, second: Vocabulary) -> bool:
    """Tell whether their ids mean the same. One of them may have more at its end."""
    ids = list(range(min(first.size, second.size)))
    ours, theirs = (each.tokenizer.convert_ids_to_tokens(ids) for each in (first, second))
    return ours == theirs


def require_resumable(first: Vocabulary, second: Vocabulary, resume: Resume) -> None:
    if resume != "start" and not shares_tokens(first, second):
        raise UsageError(
            "the second model has another tokenizer, so it cannot go on from the first one's "
            "tokens. Set rescue.resume=start."
        )


def _from_the_start(trace: Trace) -> Trace:
    """Return the trace as if its last cut had dropped every token."""
    *earlier, step = trace.interventions
    dropped = trace.continued(step.position, step.dropped)
    cut = replace(step, position=0, dropped=dropped)
    nothing: dict = {
        name: None if column is None else column[:0] for name, column in vars(dropped).items()
    }
    return replace(trace, **nothing, top_ids=None, interventions=[*earlier, cut], probes=[])


def second_request(trace: Trace, resume: Resume, own_prompt: Sequence[int], chat: bool) -> Request:
    """`own_prompt` is the prompt as the second model spells it, which it gets at the start."""
    if resume == "start":
        trace = replace(_from_the_start(trace), prompt_ids=list(own_prompt))
    names = trace.index, trace.item_id, trace.sample
    return Request(*names, trace.prompt_ids, chat=chat, first=trace)


class Rescuer:
    """It is a second model that is in memory already. `start` begins a generation on it."""

    def __init__(
        self,
        start: Callable[[Recipe], Generation],
        vocabulary: Vocabulary,
        is_remote: bool,
        resume: Resume,
    ) -> None:
        if resume not in get_args(Resume):
            raise unknown("rescue_resume", resume, get_args(Resume))
        self._start = start
        self._vocabulary = vocabulary
        self._is_remote = is_remote
        self._resume = resume

    def require_possible(
        self, recipe: Recipe, vote: Vote, first: Vocabulary, prompts_are_text: bool
    ) -> None:
        """Refuse a rescue that would fail, before the first model has decoded anything."""
        if vote.is_on:
            raise UsageError(UNDER_A_VOTE)
        require_resumable(first, self._vocabulary, self._resume)
        if not (prompts_are_text or shares_tokens(first, self._vocabulary)):
            raise UsageError("the second model has another tokenizer, so prompts cannot be ids")
        self._start(second_recipe(recipe, self._resume, self._is_remote))

    def completed(
        self, traces: Iterable[Trace], recipe: Recipe, prompts: Sequence[tuple[list[int], bool]]
    ) -> Iterator[Trace]:
        """Yield the traces that needed no rescue, and then the others as it finishes them.

        `prompts` holds each one's ids under this model, and whether it went through the template.
        """
        requests = []
        for trace in traces:
            if trace.awaits_rescue:
                prompt = prompts[trace.index // recipe.sampling.n]
                requests.append(second_request(trace, self._resume, *prompt))
            else:
                yield trace
        generation = self._start(second_recipe(recipe, self._resume, self._is_remote))
        for finished in generation.stream(requests):
            yield from finished
