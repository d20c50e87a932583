"""A model that writes what a test tells it to, inside the real engine.

Only the forward pass is replaced. It keeps token ids in the cells of the paged cache, so a
wrong page, cut or draft gives it the wrong text to go on from.
"""

import random
from functools import cache

import numpy as np
import torch

from ecusum_fast import Decoder
from ecusum_fast.cli.doctor.random_model import byte_tokenizer
from ecusum_fast.engine.models.blocks import Network
from ecusum_fast.kernels.attention.paging import PAGE
from tests.helpers import EOS, tiny_model

TURN = "\nbot: "
SIZE = 272
HARMONY = "<|channel|>", "<|message|>", "<|end|>", "<|start|>"
# The opening tag, the closing one, the special tokens, and the added ones that text still shows.
KINDS = {
    "special": ("[THINK]", "[/THINK]", ["[THINK]", "[/THINK]"], []),
    "pieces": ("◁think▷", "◁/think▷", [], []),
    "think": ("<think>", "</think>", [], ["<think>", "</think>"]),
    "seed": ("<seed:think>", "</seed:think>", [], []),
    "gemma": ("<|channel>thought", "<channel|>", ["<|channel>", "<channel|>"], []),
    "harmony": (
        "<|channel|>analysis<|message|>",
        "<|end|><|start|>assistant<|channel|>final<|message|>",
        HARMONY,
        [],
    ),
    "none": ("", "", [], []),
}


def words(count, seed=0):
    """That many bytes of sentences in which no long stretch stands twice."""
    draw = random.Random(seed)
    return "".join(". "[i % 2] if i % 24 > 21 else draw.choice("abcdefghij ") for i in range(count))


class Stage:
    """A tokenizer with one kind of tags. The template opens the block if given `opens`."""

    def __init__(self, kind):
        self.opening, self.closing, special, added = KINDS[kind]
        self.tokenizer = tokenizer = byte_tokenizer(eos_token="<eos>")
        tokenizer.add_tokens(list(special), special_tokens=True)
        tokenizer.add_tokens(added)
        tokenizer.chat_template = (
            "{% for m in messages %}{{ '\\nbot: ' if m.role == 'assistant' else '\\nuser: ' }}"
            "{{ m.content }}{% endfor %}{% if add_generation_prompt %}{{ '\\nbot: ' }}"
            f"{{% if opens %}}{self.opening}{{% endif %}}{{% endif %}}"
        )
        self.model = tiny_model(vocab_size=SIZE, max_position_embeddings=4096)
        self._decoders = {}

    def ids(self, text):
        return self.tokenizer.encode(text, add_special_tokens=False)

    def symbols(self, text):
        """A character for each token. `<open>` and `<close>` stand for the tags."""
        spelled = text.replace("<open>", self.opening).replace("<close>", self.closing)
        return "".join(map(chr, self.ids(spelled)))

    def decoder(self, **settings):
        """Rows are as good as free, so that it drafts whatever it can."""
        key = tuple(settings.items())
        if key not in self._decoders:
            settings = {"free_rows": 1000, "kv_tokens": 20_000} | settings
            self._decoders[key] = Decoder(self.model, self.tokenizer, device="cpu", **settings)
        return self._decoders[key]

    def save(self, folder):
        self.model.save_pretrained(folder)
        self.tokenizer.save_pretrained(folder)
        return folder

    def writer(self, lines):
        """`lines` maps a text to what follows it, and the latest in the turn counts. A list has
        one line for each time. EOS follows a line."""
        symbols, turn = self.symbols, self.symbols(TURN)
        cues = {
            symbols(cue): [*map(symbols, [said] if isinstance(said, str) else said)]
            for cue, said in lines.items()
        }

        def write(context):
            text = "".join(map(chr, context))
            text = text[max(0, text.rfind(turn)) :]
            end, cue = max((text.rfind(cue) + len(cue), cue) for cue in cues if cue in text)
            line = cues[cue][min(text.count(cue), len(cues[cue])) - 1]
            return {ord(line[len(text) - end]) if len(text) - end < len(line) else EOS: 0.0}

        return write


stage = cache(Stage)


@cache
def _memory(pool):
    """It outlives a test, as the prompt pages that a server shares do."""
    return np.zeros(1 << 20, np.int64)


def perform(monkeypatch, write):
    """`write` takes all tokens so far, and gives some logits. The others are -30."""

    def forward(network, packed, caches):
        memory = _memory(id(caches))
        cells, pages = packed.cells.numpy(), packed.paging.pages.numpy()
        memory[cells[cells >= 0]] = packed.token_ids.numpy()[cells >= 0]
        lists = {
            first + offset: listed
            for first, count, _, listed in packed.paging.tiles.tolist()
            for offset in range(count)
        }
        rows = range(len(cells)) if packed.sampled is None else packed.sampled.tolist()
        logits = torch.full((len(rows), SIZE), -30.0)
        for row, token in enumerate(rows):
            places = np.arange(int(packed.positions[token]) + 1)
            context = memory[pages[lists[token] + places // PAGE] * PAGE + places % PAGE]
            # The engine warms up on zeros.
            for written, logit in (write(context.tolist()) if context[0] else {}).items():
                logits[row, written] = logit
        return logits

    monkeypatch.setattr(Network, "forward", forward)
