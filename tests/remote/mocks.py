"""Stand-ins for vLLM, llama.cpp and SGLang, each with the defaults and habits of its source.

Their model is a function from tokens to logits. They sample with plain NumPy, by sorting.
"""

import asyncio
import json
import threading
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from aiohttp import web

from tests.helpers import EOS
from tests.puppets import SIZE, TURN


def rambler(tokenizer):
    """Its logits are random, and depend on the last two tokens."""
    whole = [token for token in range(EOS) if tokenizer.decode([token]).isascii()]

    def logits(context):
        values = np.full(SIZE, -30.0)
        values[whole] = np.random.default_rng(context[-2:]).normal(0, 2.5, len(whole))
        return values

    return logits


def scripted(stage, write):
    """`write` is a puppet's, and answers the prompts that went through the chat template."""
    turn, otherwise = stage.symbols(TURN), rambler(stage.tokenizer)

    def logits(context):
        if turn not in "".join(map(chr, context)):
            return otherwise(context)
        values = np.full(SIZE, -30.0)
        for token, logit in write(context).items():
            values[token] = logit
        return values

    return logits


def log_softmax(values):
    return values - np.logaddexp.reduce(values)


def cut(values, name, setting):
    ranked = np.sort(values)[::-1]
    if name == "top_k":
        floor = ranked[min(setting, SIZE) - 1] if setting > 0 else -np.inf
    elif name == "top_p":
        reached = np.exp(log_softmax(ranked)).cumsum() >= setting
        floor = ranked[reached.argmax()] if setting < 1 else -np.inf
    else:
        floor = ranked[0] + np.log(setting) if setting else -np.inf
    return np.where(values >= floor, values, -np.inf)


@dataclass
class Step:
    token: int
    listed: np.ndarray  # the log-probabilities that the server reports
    is_last: bool

    def top(self, count):
        return [(int(i), float(self.listed[i])) for i in np.argsort(-self.listed)[:count]]


class Failure(Exception):
    def __init__(self, status, message="no", **headers):
        self.response = web.json_response(
            {"error": {"message": message, "code": status}}, status=status, headers=headers
        )


@dataclass
class Mock:
    """`hook` is awaited with each request for tokens and each token's count, and may raise."""

    tokenizer: object
    logits: object = None
    context: int = 4096
    name: str = "served"
    listing: str = "plain"
    ignored: tuple = ()  # fields that it does not read
    hook: object = None
    port: int = 0
    requests: list = field(default_factory=list)
    headers: list = field(default_factory=list)
    drawing: int = 0  # requests under way
    drawn: list = field(default_factory=list)  # each token's context, and its true distribution

    def __enter__(self):
        self.logits = self.logits or rambler(self.tokenizer)
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    def start(self):
        asyncio.run_coroutine_threadsafe(self._start(), self._loop).result()

    def kill(self):
        asyncio.run_coroutine_threadsafe(self._kill(), self._loop).result()

    async def _start(self):
        app = web.Application()
        app.router.add_route("*", "/{path:.*}", self._handle)
        self._runner = web.AppRunner(app, handler_cancellation=True, access_log=None)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port).start()
        self.port = self._runner.addresses[0][1]

    async def _kill(self):
        runner, self._runner = self._runner, None
        if runner:
            for site in runner.sites:
                await site.stop()
            for connection in runner.server.connections:
                if connection.transport:
                    connection.transport.abort()
            await runner.cleanup()

    async def _handle(self, request):
        self.headers.append(dict(request.headers))
        body = await request.json() if request.method == "POST" else None
        if request.path == "/v1/models":
            card = {"id": self.name, "owned_by": self.owner, "max_model_len": self.context}
            return web.json_response({"data": [card]})
        if request.path == "/metrics":
            labels = f'block_size="{self.block_size}",mamba_block_size="128"'
            return web.Response(text=f"# HELP\nvllm:cache_config_info{{{labels}}} 1.0\n")
        if request.path != self.path:
            return web.json_response(self.other(request.path, body))
        self.requests.append(body)
        self.drawing += 1
        try:
            await self._pause(body, 0)
            return await self.generate(request, body)
        except Failure as failure:
            return failure.response
        except ConnectionError:
            request.transport and request.transport.abort()
            return web.Response()
        finally:
            self.drawing -= 1

    async def _pause(self, body, count):
        await (self.hook(body, count) if self.hook else asyncio.sleep(0))

    def other(self, path, body):
        if path == "/tokenize":
            text = body.get("prompt") or body["content"]
            return {"tokens": self.tokenizer.encode(text, add_special_tokens=False)}
        return dict.fromkeys(["prompt", "content", "text"], self.tokenizer.decode(body["tokens"]))

    async def steps(self, body, prompt, fields, order, limit, stops, random):
        """`fields` are the sampler's, with the server's defaults. `order` names its stages."""
        context, limit = list(prompt), min(limit, self.context - len(prompt))
        for count in range(1, limit + 1):
            values = plain = log_softmax(self.logits(context))
            values = self.penalised(values.copy(), context, len(prompt), fields)
            temperature = fields["temperature"]
            tempered = log_softmax(values / (temperature or 1))
            for stage in order if temperature else ():
                is_cut = stage in ("top_k", "top_p", "min_p")
                values = cut(values, stage, fields[stage]) if is_cut else values
                values = values / temperature if stage == "temperature" else values
            final = log_softmax(values)
            token = int(random.choice(SIZE, p=np.exp(final)) if temperature else values.argmax())
            self.drawn.append((tuple(context), final))
            listed = {"plain": plain, "tempered": tempered, "cut": final, "logits": plain + 9}
            yield Step(token, listed[self.listing], token in stops or count == limit)
            if token in stops:
                return
            context.append(token)
            await self._pause(body, count)

    def penalised(self, values, context, prompt_length, fields):
        for token, bias in dict(fields.get("logit_bias") or {}).items():
            values[int(token)] += bias
        counts = np.bincount(context[prompt_length:], minlength=SIZE)
        penalties = fields.get("presence_penalty", 0), fields.get("frequency_penalty", 0)
        return values - penalties[0] * (counts > 0) - penalties[1] * counts

    def read(self, defaults, given):
        return defaults | {k: v for k, v in given.items() if k not in self.ignored}

    @staticmethod
    async def stream(request, events):
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        await response.prepare(request)
        try:
            async for event in events:
                await response.write(f": a comment\n\ndata: {json.dumps(event)}\n\n".encode())
        except Failure as failure:
            await response.write(b"data: " + failure.response.body + b"\n\n")
        with suppress(ConnectionError):
            await response.write(b"data: [DONE]\n\n")
        return response


@dataclass
class Vllm(Mock):
    owner, path = "vllm", "/v1/completions"
    speculates: bool = False
    block_size: int = 16

    async def generate(self, request, body):
        # The checkpoint's generation config gives the cuts.
        defaults = {"temperature": 0.7, "top_k": 20, "top_p": 0.8, "min_p": 0, "max_tokens": 16}
        fields = self.read(defaults, body)
        if body["model"] != self.name:
            raise Failure(404, "The model does not exist.")
        if fields["temperature"] > 2:
            raise Failure(400, "temperature must be in [0, 2]")
        if self.speculates and fields["min_p"]:
            raise Failure(400, "min_p is not yet supported with speculative decoding")
        stops = {*body["stop_token_ids"], *[EOS] * (not body["ignore_eos"])}
        order = "temperature", "min_p", "top_k", "top_p"
        random = np.random.default_rng(body["seed"])
        steps = self.steps(body, body["prompt"], fields, order, fields["max_tokens"], stops, random)
        return await self.stream(request, (self.event(step, body) async for step in steps))

    def event(self, step, body):
        choice = {"text": "x", "finish_reason": "length" if step.is_last else None}
        if body.get("return_token_ids"):
            choice["token_ids"] = [step.token]
        if body["logprobs"] is not None:
            assert body["logprobs"] <= 20
            pairs = [(step.token, step.listed[step.token]), *step.top(body["logprobs"])]
            top = {f"token_id:{token}": max(value, -9999.0) for token, value in pairs}
            choice["logprobs"] = {"token_logprobs": [pairs[0][1]], "top_logprobs": [top]}
        return {"choices": [choice]}


@dataclass
class LlamaCpp(Mock):
    owner, path = "llamacpp", "/completion"
    slots: int = 4

    def other(self, path, body):
        if path == "/props":
            settings = {"n_ctx": self.context}
            return {"default_generation_settings": settings, "total_slots": self.slots}
        return super().other(path, body)

    def penalised(self, values, context, prompt_length, fields):
        values[EOS] -= 1e9 * fields["ignore_eos"]
        window = context[-fields["repeat_last_n"] :] if fields["repeat_last_n"] else []
        values[sorted(set(window))] *= fields["repeat_penalty"]
        return super().penalised(values, context, 0, fields)

    async def generate(self, request, body):
        defaults = {"temperature": 0.8, "top_k": 40, "top_p": 0.95, "min_p": 0.05}
        defaults |= {"samplers": ["top_k", "top_p", "min_p", "temperature"], "repeat_last_n": 64}
        fields = self.read(defaults, body)
        assert not body["stream"], "its stream would lose tokens"
        assert 0 <= body["seed"] < 2**32 - 1 and -1 <= body["id_slot"] < self.slots
        random, limit = np.random.default_rng(body["seed"]), body["n_predict"]
        steps = self.steps(body, body["prompt"], fields, fields["samplers"], limit, {EOS}, random)
        tokens, entries = [], []
        async for step in steps:
            tokens.append(step.token)
            text = self.tokenizer.decode(body["prompt"] + tokens)
            if body["n_probs"] and not text.endswith("\ufffd"):
                top = [{"id": i, "logprob": value} for i, value in step.top(body["n_probs"])]
                own = {"id": step.token, "logprob": step.listed[step.token]}
                entries.append(own | {"top_logprobs": top})
        reply = {"model": self.name, "tokens": tokens, "tokens_predicted": len(tokens)}
        return web.json_response(reply | ({"completion_probabilities": entries} if entries else {}))


@dataclass
class SGLang(Mock):
    owner, path = "sglang", "/generate"
    listing: str = "tempered"
    incremental: bool = False

    async def generate(self, request, body):
        defaults = {"temperature": 1.0, "top_k": -1, "top_p": 1.0, "min_p": 0}
        fields = self.read(defaults | {"max_new_tokens": 128}, body["sampling_params"])
        return await self.stream(request, self.events(body, fields))

    async def events(self, body, fields):
        prompt, limit = body["input_ids"], fields["max_new_tokens"]
        if fields["top_k"] == 0:
            raise Failure(400, "top_k must be -1 (disable) or at least 1, got 0.")
        if len(prompt) >= self.context - 6 or len(prompt) + limit >= self.context:
            raise Failure(400, "Requested token count exceeds the model's maximum context length")
        stops = {*fields["stop_token_ids"], EOS} if not fields["ignore_eos"] else set()
        order = "temperature", "top_p", "top_k", "min_p"
        random, drawn, sent = np.random.default_rng(fields["sampling_seed"]), [], 0
        async for step in self.steps(body, prompt, fields, order, limit, stops, random):
            drawn.append(step)
            if step.is_last or len(drawn) % fields["stream_interval"] == 0:
                shown, sent = drawn[sent if self.incremental else 0 :], len(drawn)
                ending = {"type": "length"} if step.is_last else None
                facts = {"completion_tokens": len(drawn), "finish_reason": ending}
                if body["return_logprob"]:
                    count = body["top_logprobs_num"]
                    own = [[each.listed[each.token], each.token, None] for each in shown]
                    tops = [[[v, i, None] for i, v in each.top(count)] for each in shown]
                    facts |= {"output_token_logprobs": own, "output_top_logprobs": tops}
                yield {"output_ids": [each.token for each in shown], "meta_info": facts}


KINDS = {"vllm": Vllm, "llama.cpp": LlamaCpp, "sglang": SGLang}
