"""Servers on a free loopback port, and a plain client."""

import http.client
import json
import re
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

from ecusum_fast import Decoder
from ecusum_fast.evaluation.jobs.job import Job
from ecusum_fast.serving import server
from ecusum_fast.serving.service import Service
from ecusum_fast.serving.settings import ServerSettings

JSON = {"Content-Type": "application/json"}
CHAT, TEXT = "/v1/chat/completions", "/v1/completions"
LONG = {"prompt": "a", "max_tokens": 4000, "ignore_eos": True, "temperature": 50, "min_p": 0}


class Running:
    def __init__(self, port, **parts):
        self.port, self.url = port, f"http://127.0.0.1:{port}/v1"
        vars(self).update(parts)

    def send(self, path, body=None, headers=JSON):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)
        raw = json.dumps(body).encode() if isinstance(body, dict) else body
        connection.request("GET" if body is None else "POST", path, raw, headers)
        return connection

    def ask(self, path, body=None, headers=JSON):
        connection = self.send(path, body, headers)
        try:
            response = connection.getresponse()
            return response.status, json.loads(response.read())
        finally:
            connection.close()

    def wait_for(self, sequences):
        deadline = time.monotonic() + 60
        while (load := self.ask("/health")[1])["sequences"] != sequences:
            assert time.monotonic() < deadline, load
            time.sleep(0.005)
        return load


@contextmanager
def in_this_process(folder, key=None, job=None, engine=None, **settings):
    job, settings = job or Job(), ServerSettings.parse({"port": 0, "name": "tiny", **settings})
    decoder = Decoder(folder, **{"precision": "fp32", "device": "cpu"} | (engine or {}))
    with (
        server.bind(settings, key is not None) as listener,
        Service(decoder, job.recipe, settings.limits.queue) as service,
    ):
        listener.listen()
        arguments = server.make_parser(decoder, job, settings), service, listener, key
        running = Running(listener.getsockname()[1], service=service, decoder=decoder)
        thread = threading.Thread(target=server._answer, args=arguments, daemon=True)
        thread.start()
        running.ask("/health")
        try:
            yield running
        finally:
            service.on_failure()
            thread.join()


@contextmanager
def as_a_command(folder, cwd, *overrides, prefix=()):
    command = [*prefix, sys.executable, "-m", "ecusum_fast", "serve", f"model.path={folder}"]
    command += ["precision=fp32", "device=cpu", "port=0", "name=tiny", *overrides]
    log = cwd.with_name(f"{cwd.name}-server.log")
    with log.open("w") as sink, subprocess.Popen(command, cwd=cwd, stderr=sink) as process:
        try:
            while not (found := re.search(r"at http://127.0.0.1:(\d+)/v1", log.read_text())):
                assert process.poll() is None, log.read_text()
                time.sleep(0.05)
            yield Running(int(found[1]), process=process, log=log)
        finally:
            process.terminate()
            try:
                process.wait(120)
            finally:
                process.kill()
