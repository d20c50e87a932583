"""What the monitor, the controller, other detectors and drafts add to the time of each drawn token.

The difference is far below a machine's drift, so the contenders take turns at every step. The
batch stays full throughout: this is the cost of a token, not that of needing more tokens.
"""

from collections.abc import Iterator
from typing import Any

from omegaconf import DictConfig

from bench.measure import Measurement, rounds, timed
from bench.workload import gsm8k_prompts
from ecusum_fast import Decoder
from ecusum_fast.monitor.detectors import named_detector
from ecusum_fast.policies import ECusumPolicy, Vanilla
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.settings import Sampling


def run(config: DictConfig) -> Iterator[Measurement]:
    suite = config.suite
    prompts = gsm8k_prompts(config, suite.prompts)
    sampling = Sampling(max_new_tokens=2 * suite.steps + len(prompts) + 64, ignore_eos=True)
    recipes = {
        "plain": Recipe(sampling=sampling, policy=Vanilla(), monitor=False),
        "monitor": Recipe(sampling=sampling, policy=Vanilla()),
        "controller": Recipe(sampling=sampling, policy=ECusumPolicy()),
        "drafts": Recipe(sampling=sampling, policy=Vanilla()),
    }
    recipes = {name: recipes[name] for name in suite.contenders}
    for name in suite.detectors:
        recipes[name] = Recipe(sampling=sampling, policy=Vanilla(), detector=named_detector(name))
    pool = sum(len(prompt) + sampling.max_new_tokens + 32 for prompt in prompts)
    sizes: dict = {"kv_tokens": pool, "max_batch": len(prompts)}
    generations = {}
    for name, recipe in recipes.items():
        sizes["draft_tokens"] = None if name == "drafts" else 0
        decoder = Decoder(config.model, precision=suite.precision, device=config.device, **sizes)
        generation = generations[name] = decoder.start(recipe)
        for index, prompt in enumerate(prompts):
            generation.submit(Request(index, str(index), 0, prompt))
        scheduler = generation.backend.scheduler
        while scheduler.waiting or any(
            sequence.pending_tokens > 1 for sequence in scheduler.running
        ):
            generation.step()

    steps, case = suite.steps // suite.repeats, f"{len(prompts)} sequences"
    results = {name: Measurement(case, name, [], steps * len(prompts)) for name in recipes}
    for _ in range(suite.repeats):
        totals = dict.fromkeys(recipes, 0.0)
        before = {name: generation.activity().tokens for name, generation in generations.items()}
        for name in rounds(list(recipes), steps):
            totals[name] += timed(generations[name].step)
        for name, total in totals.items():
            drawn = generations[name].activity().tokens - before[name]
            results[name].seconds.append(total * steps * len(prompts) / drawn)
    for name, result in results.items():
        running: list[Any] = generations[name].backend.scheduler.running
        result.extra["interventions"] = sum(sequence.intervention_count for sequence in running)
        result.extra["accepted drafts"] = generations[name].activity().accepted_tokens
        yield result
