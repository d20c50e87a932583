"""A stand-in for vLLM whose tokens cost nothing. It prints its port, and serves until killed.

It takes the folder of a tokenizer. Each token goes out as an event and a write of its own.
"""

import asyncio
import json
import math
import random
import socket
import sys

from aiohttp import web
from tokenizers import Tokenizer

_FIRST, _LAST = 20, 250  # the ids that it draws
_HEAD = b'data: {"id":"cmpl-0","object":"text_completion","created":0,"model":"free","choices":'


def _event(token: int, is_last: bool, is_listed: bool) -> bytes:
    ending = "length" if is_last else None
    choice = {"index": 0, "text": "x", "finish_reason": ending, "token_ids": [token]}
    listed = None
    if is_listed:  # The drawn token is always the likeliest by far, so every cut is obeyed.
        top = {f"token_id:{token + rank}": -40.0 * bool(rank) - math.ulp(1) for rank in range(20)}
        listed = {"token_logprobs": [-math.ulp(1)], "top_logprobs": [top]}
    return _HEAD + json.dumps([choice | {"logprobs": listed}]).encode() + b"}\n\n"


def make_app(tokenizer: Tokenizer) -> web.Application:
    ids = range(_FIRST, _LAST)
    events = {listed: [_event(token, False, listed) for token in ids] for listed in (False, True)}

    async def models(_request: web.Request) -> web.Response:
        card = {"id": "free", "owned_by": "vllm", "max_model_len": 2**20}
        return web.json_response({"data": [card]})

    async def tokenize(request: web.Request) -> web.Response:
        text = (await request.json())["prompt"]
        return web.json_response({"tokens": tokenizer.encode(text, add_special_tokens=False).ids})

    async def complete(request: web.Request) -> web.StreamResponse:
        body = await request.json()
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        await response.prepare(request)
        is_listed = bool(body["logprobs"])
        for event in random.Random(body["seed"]).choices(
            events[is_listed], k=body["max_tokens"] - 1
        ):
            await response.write(event)
            await asyncio.sleep(0)  # The streams take turns, as a batch's do.
        await response.write(_event(_FIRST, True, is_listed) + b"data: [DONE]\n\n")
        return response

    app = web.Application()
    app.add_routes(
        [
            web.get("/v1/models", models),
            web.post("/tokenize", tokenize),
            web.post("/v1/completions", complete),
        ]
    )
    return app


if __name__ == "__main__":
    listener = socket.create_server(("127.0.0.1", 0))
    print(listener.getsockname()[1], flush=True)
    served = make_app(Tokenizer.from_file(f"{sys.argv[1]}/tokenizer.json"))
    web.run_app(served, sock=listener, print=None, access_log=None)
