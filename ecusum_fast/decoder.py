"""The Python entry point: load a model once, and decode batches of prompts under a policy."""

import copy
import datetime
import gc
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ecusum_fast.control.calibration.automatic import AUTO, fitted_on_prompts
from ecusum_fast.control.calibration.bounds import tokenizer_fingerprint
from ecusum_fast.control.calibration.file import Calibration, Origin
from ecusum_fast.control.calibration.lots import with_lots
from ecusum_fast.control.keywords import distribute, exit_from, take_prefixed
from ecusum_fast.control.named import named_control
from ecusum_fast.control.votes import Vote
from ecusum_fast.engine.capacity import token_bytes
from ecusum_fast.engine.inputs import Encoded, Encoder, Prompt, as_list, item_names, text_of
from ecusum_fast.engine.models.hardware import describe_device
from ecusum_fast.engine.models.hub import load_generation_config
from ecusum_fast.engine.models.loading import load_model
from ecusum_fast.engine.models.source import Source
from ecusum_fast.engine.scoring import PLAIN_SAMPLING, score_all
from ecusum_fast.engine.startup import Engine
from ecusum_fast.errors import UsageError
from ecusum_fast.monitor.detectors import Detector, Random, named_detector
from ecusum_fast.policies import Policy, Rescue, Vanilla, named_policy
from ecusum_fast.policies.exits.settings import Exit
from ecusum_fast.recipe import Recipe
from ecusum_fast.remote.engine import RemoteEngine
from ecusum_fast.scheduling.generation import Generation
from ecusum_fast.scheduling.rescue import Rescuer, Resume
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.scheduling.voting import Voting
from ecusum_fast.settings import (
    DEFAULT_MODEL,
    PROMPT_DATE,
    Backend,
    DecoderSettings,
    EngineSettings,
    ModelSettings,
    Precision,
    Reasoning,
    RemoteSettings,
    Sampling,
    Score,
)
from ecusum_fast.settings.presets import resolve_sampling, sampling_preset
from ecusum_fast.tasks.grading.final import read_own
from ecusum_fast.tasks.grading.grader import graded_text
from ecusum_fast.tasks.reading.messages import Messages
from ecusum_fast.traces.trace import CUT_SHORT, Trace


def _own_answer(trace: Trace) -> str | None:
    text = graded_text(trace.text, trace.reasoning, trace.reply, "careful")
    return read_own(text, trace.finish_reason in CUT_SHORT, ()).answer


class Decoder:
    """`model` is a hub name, a folder, or a loaded transformers model, whose weights it copies.

    Other keywords are the fields of `EngineSettings` (`max_batch`, `kv_tokens`, ...) and of
    `ModelSettings` (`revision`, `expand`, ...). `reasoning_tags` is the pair that the model
    reasons between, if its tokenizer does not tell. One decoder serves one call at a time.

    With `remote_url`, that server draws the tokens, and `model` gives only the tokenizer, the
    template and the config. `remote_kind`, `remote_model`, ... are the fields of `RemoteSettings`.
    """

    def __init__(
        self,
        model: Any = DEFAULT_MODEL,
        tokenizer: Any = None,
        *,
        precision: Precision = "auto",
        backend: Backend = "auto",
        device: Any = "auto",
        reasoning_tags: str | Sequence[str] = "auto",
        **settings: Any,
    ) -> None:
        named = isinstance(model, str | os.PathLike)
        if not (named or hasattr(model, "config")):
            raise UsageError(
                f"model must be a name, a folder or a model, not {type(model).__name__}"
            )
        path = os.fspath(model) if named else model.config.name_or_path
        if not named and not path and tokenizer is None:
            raise UsageError("this model does not say where it came from: pass its tokenizer too")
        source = ModelSettings.parse({"path": path if named else path or type(model).__name__})
        remote = RemoteSettings.parse(take_prefixed("remote_", settings), "remote")
        groups = distribute(settings, engine=EngineSettings(), model=source) | {"remote": remote}
        self.settings = DecoderSettings.parse(
            {"precision": precision, "backend": backend, "device": str(device), **groups}
        )
        tags = Reasoning.parse({"tags": reasoning_tags}, "reasoning").tags
        if not remote.url:
            self._model = load_model(self.settings, None if named else model, tokenizer)
            self.vocabulary = self._model.vocabulary
        elif named:
            self.vocabulary = Source(self.settings.model).vocabulary(tokenizer)
        else:
            raise UsageError(
                "with remote_url, give the model's name or folder, and not its weights"
            )
        if tags != "auto":
            self.vocabulary.reasoning_tags = self.vocabulary.markup(tags).tags
        own = None if named else getattr(model, "generation_config", None)
        self._generation_config = own and own.to_diff_dict()
        self.remote = RemoteEngine(remote, self.vocabulary) if remote.url else None
        self.configure(self.settings.engine)

    @classmethod
    def from_settings(cls, settings: DecoderSettings) -> "Decoder":
        keywords = {**dict(settings.model), **dict(settings.engine)}
        keywords |= {f"remote_{key}": value for key, value in settings.remote}
        chosen = {key: getattr(settings, key) for key in ("precision", "backend", "device")}
        return cls(keywords.pop("path"), **chosen, **keywords)

    def configure(self, engine: EngineSettings) -> None:
        """Change the engine's settings, keeping the loaded weights."""
        if self.remote:
            self.settings = self.settings.changed(engine=engine)
        elif engine != self.settings.engine or not hasattr(self, "engine"):
            # The old pool goes first, since the new one is sized from free memory.
            vars(self).pop("engine", None)
            gc.collect()
            self.engine = Engine(self._model, engine)
            self.settings = self.settings.changed(engine=engine)

    def update_weights(self, model: Any) -> None:
        """Take a loaded model's present weights, or a state dict, in place of the decoder's own.

        The decoder holds copies, so changing a model does nothing to it until this call. Cached
        prefixes are dropped. If the weights are refused, the old ones stay.
        """
        self._require_weights("update_weights")
        old, network = self._model, self._model.network
        if isinstance(model, Mapping) and old.architecture:
            model = old.architecture(model)
        if not hasattr(model, "config"):
            raise UsageError(f"give a model or a state dict, not {type(model).__name__}")
        settings = self.settings.changed(precision=old.precision, device=str(network.device))
        del self.engine  # Its pool makes room for the new weights.
        try:
            gc.collect()
            new = load_model(settings, model, self.tokenizer)
            if new.network.shape.logits != network.shape.logits:
                raise UsageError("this model has another vocabulary. Make a new Decoder for it.")
            self._model = replace(new, vocabulary=old.vocabulary)
        finally:
            del old, network
            self.configure(self.settings.engine)

    def twin(self, engine: EngineSettings) -> "Decoder":
        """Return another decoder on the same weights, with its own memory for caches."""
        self._require_weights("twin")
        other = copy.copy(self)
        del other.engine
        other.configure(engine)
        return other

    @property
    def tokenizer(self) -> Any:
        return self.vocabulary.tokenizer

    @property
    def context(self) -> int:
        """Return the most tokens that one sequence may have, with its prompt."""
        room = self.remote.context if self.remote else self.engine.runner.capacity.kv_tokens
        return min(self.vocabulary.positions, room)

    def describe(self) -> dict[str, Any]:
        """Return what `auto` came to on this machine, and what the self-check switched off."""
        if self.remote:
            return self.remote.describe()
        model, runner = self.engine.model, self.engine.runner
        return {
            "precision": model.precision,
            "dtype": str(model.network.dtype).removeprefix("torch."),
            "quantization": model.quantization,
            "implementation": model.implementation,
            "adapter": model.adapter,
            "device": str(model.network.device),
            "backend": model.network.kernels.name,
            "hardware": describe_device(model.network.device),
            "max_batch": runner.capacity.max_batch,
            "kv_tokens": runner.capacity.kv_tokens,
            "kv_dtype": runner.capacity.kv_dtype,
            **({"states": runner.capacity.states} if runner.memories else {}),
            "weight_bytes": model.weight_bytes,
            "kv_token_bytes": token_bytes(model.network, runner.capacity.kv_dtype),
            "draft_tokens": runner.capacity.draft_tokens,
            "cuda_graphs": bool(runner.graphs),
            "products": dict(Counter(getattr(p, "route", "library") for p in model.products)),
            "tuning": self.engine.tuning,
            "fallbacks": self.engine.fallbacks,
        }

    def start(self, recipe: Recipe) -> Generation[Any]:
        """Start a generation: `submit` requests to it, `step` it, and `cancel` any of them.

        It replaces the generation before it.
        """
        return (self.remote or self.engine).start(recipe)

    def generate(
        self,
        prompts: str | Messages | Sequence[Prompt],
        policy: str | Policy | None = None,
        **keywords: Any,
    ) -> list[Trace]:
        """Return the traces of `stream`, with each prompt's samples in the order of the prompts."""
        return sorted(self.stream(prompts, policy, **keywords), key=lambda trace: trace.index)

    def stream(
        self,
        prompts: str | Messages | Sequence[Prompt],
        policy: str | Policy | None = None,
        *,
        control: str | None = None,
        calibration: str | os.PathLike | None = None,
        calibration_prompts: Sequence[Prompt] = (),
        seed: int = 0,
        item_ids: Sequence[str] | None = None,
        chat: bool | None = None,
        system: str | None = None,
        template_args: Mapping[str, Any] | None = None,
        date: datetime.date | str = PROMPT_DATE,
        sampling: str | Sampling = "paper",
        detector: str | Detector | None = None,
        score: Score | None = None,
        monitor: bool = True,
        reasoning_tags: str | Sequence[str] = "auto",
        thinking_budget: int | None = None,
        exit: str | Exit | None = None,
        vote: str = "none",
        vote_delta: float = 0.05,
        plain_scores: bool = False,
        rescue: "Decoder | None" = None,
        rescue_resume: Resume = "change_point",
        **settings: Any,
    ) -> Iterator[Trace]:
        """Decode `n` samples of each prompt, and yield each trace as it finishes.

        Its `index` is `n` times the prompt's place, plus the sample.

        A prompt is text, which goes through the chat template if there is one and `chat` is not
        False, a list of chat messages, or a list of token ids. Its noise depends on `seed` and its
        item id, by default its index. `sampling` names a preset. Other keywords are fields of
        `Sampling` (`max_new_tokens`, `top_p`, `n`, ...), of the detector (`mu0`, `lambda_`, `tau`),
        of the policy (`backtrack`, `ending`, ...) or of `Score`. `thinking_budget` closes the
        reasoning after that many tokens. `exit` names a rule of early exit, and `exit_delta`,
        `exit_tau`, ... are the fields of `Exit`. `vote` names a rule that stops a prompt's samples
        once their vote is settled. Then only the samples that counted come back, each with its
        `answer`.

        `rescue` is a second decoder, which takes each sequence that alarms, once all others are
        done. It goes on from the change point, or with `rescue_resume="start"` from the prompt.

        `control` gives the policy, the detector and the exit where those are not given. It is
        "vanilla" by default, "rescue" if that is given, and else "paper" if a detector, one of
        those fields or a calibration is.
        `calibration` is a file, or "auto" to fit one on `calibration_prompts` first, as "guard" and
        "commit" do. `exit="probe"` without a threshold fits itself on them too.
        """
        paper = named_control("paper")
        fields = {*type(paper.policy).model_fields, *type(paper.detector).model_fields}
        is_named = detector or calibration or not fields.isdisjoint(settings)
        chosen = named_control(
            control or ("rescue" if rescue else "paper" if is_named else "vanilla")
        )
        preset = sampling_preset(sampling) if isinstance(sampling, str) else dict(sampling)
        exiting = exit_from(chosen.exit, exit, settings)
        groups = distribute(
            resolve_sampling(preset | settings, self._checkpoint_sampling),
            sampling=Sampling(),
            detector=named_detector(detector)
            if isinstance(detector, str)
            else detector or chosen.detector,
            policy=named_policy(policy) if isinstance(policy, str) else policy or chosen.policy,
            score=score or Score(),
        )
        reasoning = {"tags": reasoning_tags, "budget": thinking_budget}
        groups |= {"seed": seed, "monitor": monitor, "reasoning": reasoning, "exit": exiting}
        groups |= {"detector": with_lots(groups["detector"]), "plain_scores": plain_scores}
        recipe = Recipe.parse(groups)
        voting = Vote.parse({"name": vote, "delta": vote_delta}, "vote")
        voting.require_samples(recipe.sampling.n)
        self.vocabulary.check_reasoning(recipe.reasoning)
        if self.remote:  # Otherwise a calibration might be decoded first, in vain.
            self.remote.require_keepable(recipe)
        encoder = Encoder(self.vocabulary, chat, system, template_args, date)
        listed = as_list(prompts)
        names = item_names(item_ids, len(listed))
        encoded = list(map(encoder.prompt, listed))
        others = list(map(encoder.prompt, as_list(calibration_prompts)))
        if isinstance(recipe.policy, Rescue) != isinstance(rescue, Decoder):
            raise UsageError("the policy rescue needs rescue=DECODER, and no other takes one")
        if rescue:
            theirs = Encoder(rescue.vocabulary, chat, system, template_args, date)
            rescuer = Rescuer(rescue.start, rescue.vocabulary, bool(rescue.remote), rescue_resume)
            rescuer.require_possible(recipe, voting, self.vocabulary, all(map(text_of, listed)))
            own_prompts = list(map(theirs.prompt, listed))
        alarm = calibration == AUTO or (calibration is None and chosen.calibrates)
        alarm &= not isinstance(recipe.detector, Random)
        if alarm or (calibration is None and recipe.exit.needs_calibration):
            own = {tuple(prompt.ids) for prompt in encoded}
            others = [prompt for prompt in others if tuple(prompt.ids) not in own]
            may_guess = alarm and calibration is None
            recipe = fitted_on_prompts(recipe, others, self._decode, may_guess, alarm)
        elif others:
            raise UsageError('calibration_prompts needs calibration="auto" or control="guard"')
        elif calibration is not None:
            stored, model = Calibration(os.fspath(calibration)), self.settings.model.path
            precision, cache = self.describe()["precision"], self.settings.engine.kv_dtype
            server = (self.remote.kind, self.remote.model) if self.remote else None
            origin = Origin.of(model, precision, recipe.sampling, recipe.reasoning, cache, server)
            recipe, _ = stored.use(
                recipe, origin, lambda: tokenizer_fingerprint(self.vocabulary.encode)
            )

        def with_prompt(trace: Trace) -> Trace:
            trace.prompt = text_of(listed[trace.index // recipe.sampling.n])
            return trace

        traces = self._decode(recipe, encoded, names, voting)
        return map(
            with_prompt, rescuer.completed(traces, recipe, own_prompts) if rescue else traces
        )

    def score(
        self,
        prompts: str | Messages | Sequence[Prompt],
        continuations: str | Trace | Sequence[str | Sequence[int] | Trace],
        *,
        item_ids: Sequence[str] | None = None,
        chat: bool | None = None,
        system: str | None = None,
        template_args: Mapping[str, Any] | None = None,
        date: datetime.date | str = PROMPT_DATE,
        sampling: str | Sampling | None = None,
        detector: str | Detector = "ecusum",
        score: Score | None = None,
        plain_scores: bool = False,
        **settings: Any,
    ) -> list[Trace]:
        """Return a trace of each continuation, as if its tokens had been drawn after its prompt.

        Prompts are read as in `stream`, and a lone one serves every continuation. That is text,
        token ids, or a trace, whose injected tokens and backtracks then count as such.

        `logprob` and `entropy` are those of a plain softmax, unless `sampling` or its fields are
        given. A token which that sampler would never draw has a `logprob` of -inf.
        """
        self._require_weights("score")
        preset = sampling_preset(sampling) if isinstance(sampling, str) else sampling
        groups = distribute(
            resolve_sampling(
                dict(PLAIN_SAMPLING if preset is None else preset) | settings,
                self._checkpoint_sampling,
            ),
            sampling=Sampling(),
            detector=named_detector(detector) if isinstance(detector, str) else detector,
            score=score or Score(),
        )
        encoder = Encoder(self.vocabulary, chat, system, template_args, date)
        given = encoder.pairs(prompts, continuations, item_ids)
        generation = self.start(
            Recipe.parse(groups | {"policy": Vanilla(), "plain_scores": plain_scores})
        )
        return sorted(score_all(generation, given), key=lambda trace: trace.index)

    def _require_weights(self, method: str) -> None:
        if self.remote:
            raise UsageError(f"remote_url rules out Decoder.{method}, which needs the weights")

    def _decode(
        self, recipe: Recipe, prompts: list[Encoded], names: list[str], vote: Vote | None = None
    ) -> Iterator[Trace]:
        n, items = recipe.sampling.n, range(len(prompts))

        def request(item: int, sample: int) -> Request:
            ids, chat = prompts[item]
            return Request(item * n + sample, names[item], sample, ids, chat=chat)

        generation = self.start(recipe)
        generation.check(len(prompt.ids) for prompt in prompts)
        if vote and vote.is_on:
            voting = Voting(vote, n, items, request, spare_seats=generation.backend.max_batch // 2)
            steps = voting.counted(generation.stream(voting), _own_answer, generation.withdraw)
        else:
            steps = generation.stream(
                request(item, sample) for item in items for sample in range(n)
            )
        return (trace for finished in steps for trace in finished)

    def _checkpoint_sampling(self) -> dict[str, Any] | None:
        own = self._generation_config
        return load_generation_config(self.settings.model) if own is None else own
