"""A back end with no model. It knows its tokens only through the controller's commands."""

from functools import cache

from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from ecusum_fast.control import commands as do
from ecusum_fast.control.controller import Controller
from ecusum_fast.control.rules import Rules
from ecusum_fast.recipe import Recipe
from ecusum_fast.tasks.vocabulary import Vocabulary

EOS = 256
ASKS_FOR_A_BOX = "Box your answer."


@cache
def vocabulary():
    """A token for each byte, and EOS."""
    letters = sorted(pre_tokenizers.ByteLevel.alphabet())
    backend = Tokenizer(models.BPE({letter: i for i, letter in enumerate(letters)}, []))
    backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    backend.decoder = decoders.ByteLevel()
    return Vocabulary(PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="<eos>"), 257)


def encode(text):
    return vocabulary().encode(text)


class Script:
    def __init__(self, prompt=ASKS_FOR_A_BOX, vanilla=None, **recipe):
        self.controller = Controller(
            Rules(Recipe.parse(recipe), vocabulary(), 9999), encode(prompt)
        )
        self.tokens, self.probe, self.finished, self.commands = [], None, False, []
        self.obey(self.controller.start(vanilla))

    def obey(self, commands):
        """Return True if they changed or ended the tokens."""
        self.commands += commands
        for command in commands:
            match command:
                case do.Cut(position):
                    del self.tokens[position:]
                case do.Inject(token_ids):
                    self.tokens += token_ids
                case do.SetSampling():
                    self.sampling = command
                case do.StartProbe():
                    self.probe = command
                case do.EndProbe():
                    self.probe = None
                case do.WakeAt():
                    self.wake = command
                case do.Finish():
                    self.finished = True
        assert self.finished or self.tokens == self.controller.transcript.generated
        return any(not isinstance(command, do.WakeAt) for command in commands)

    def feed(self, token, scores):
        self.tokens.append(token)
        return self.obey(self.controller.feed(token, scores))

    def say(self, text, cusum=2.0, log_e=None, entropy=1.0):
        """The last token has that CUSUM. Unless it is given, log E is a hundredth of the draws."""
        ids = encode(text)
        for count, token in enumerate(ids, start=1):
            draws = self.controller.transcript.drawn_tokens + 1
            sums = [cusum, log_e or draws / 100] if count == len(ids) else [2.0, draws / 100]
            if not self.finished:
                self.feed(token, [entropy, -1, 0, 0, 0, *sums, 0, 0])
        return self.controller.trace()

    def answer(self, text, logprob=-0.01):
        """Give the probe under way these tokens, as far as it wants them."""
        for token in encode(text):
            if self.probe and not self.finished:
                self.obey(self.controller.feed_probe(token, logprob))
        return self.controller.trace()
