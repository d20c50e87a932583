"""The standard workload: the first GSM8K problems, as `eval` would prompt them."""

from omegaconf import DictConfig

from ecusum_fast.engine.models.source import Source
from ecusum_fast.settings import ModelSettings
from ecusum_fast.tasks.problems.prompts import PromptSettings, encode_item
from ecusum_fast.tasks.problems.sources import DataSettings, load_items
from ecusum_fast.tasks.vocabulary import Vocabulary


def gsm8k_prompts(config: DictConfig, count: int) -> list[list[int]]:
    tokenizer = Source(ModelSettings(path=config.model)).tokenizer()
    vocabulary = Vocabulary(tokenizer, len(tokenizer))
    items = load_items(DataSettings(name="gsm8k", path=config.data, limit=count), seed=0)
    return [encode_item(item, PromptSettings(), vocabulary) for item in items]
