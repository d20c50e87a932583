"""A recipe in one model's tokens. All transcripts under that recipe share it."""

from ecusum_fast.control.commands import NO_TOKEN
from ecusum_fast.control.places import Places
from ecusum_fast.control.stops import StopStrings
from ecusum_fast.errors import UsageError
from ecusum_fast.recipe import Recipe
from ecusum_fast.tasks.vocabulary import Vocabulary


class Rules:
    """Making one refuses a recipe that this vocabulary cannot keep."""

    def __init__(self, recipe: Recipe, vocabulary: Vocabulary, max_positions: int) -> None:
        sampling = recipe.sampling
        self.recipe = recipe
        self.vocabulary = vocabulary = vocabulary.skipping(sampling.skip_special_tokens)
        self.max_positions = max_positions
        if max(sampling.stop_token_ids, default=0) >= vocabulary.size:
            raise UsageError(f"stop_token_ids: token ids run from 0 to {vocabulary.size - 1}")
        vocabulary.check_reasoning(recipe.reasoning)
        if recipe.monitor:
            recipe.detector.require_ready()
        if recipe.exit.needs_calibration:
            raise UsageError("exit=probe has no threshold: give it a calibration, or exit.tau")

        self.markup = vocabulary.markup(recipe.reasoning.tags)
        self.eos_ids = frozenset() if sampling.ignore_eos else vocabulary.eos_ids
        self.ending_ids = self.eos_ids | {NO_TOKEN, *sampling.stop_token_ids}
        self.stop_strings = (
            StopStrings(sampling, vocabulary, self.markup) if sampling.stop else None
        )
        self.places = Places(recipe.exit, vocabulary) if recipe.exit.probes else None
        self.policy_for_text = recipe.policy.for_prompt(False)
        self.policy_for_box = recipe.policy.for_prompt(True)

    def token_limit(self, prompt_length: int) -> int:
        """Return the most generated tokens that may stand after a prompt of that length."""
        return min(self.recipe.sampling.max_new_tokens, self.max_positions - prompt_length)
