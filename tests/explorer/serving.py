"""A real `episteer serve`, and a client for it."""

import base64
import json
import subprocess
import sys
from contextlib import contextmanager

import httpx
import numpy as np

from episteer.language import examples

# Thousands of quick oscillators for a very long time: hours of work in compiled code.
RUNAWAY = """
until 1e7
group k = 1..3000
state x[k] = 1
state y[k] = 0
deriv x[i in k] = 50*y[i]
deriv y[i in k] = -50*x[i]
"""
MARKUP = '<img src=x onerror="window.hacked=1"><a href="x">link</a></svg><script>hacked=1</script>'
_QUOTED = MARKUP.replace('"', "'")
MARKED_UP = f"""# {MARKUP}
title {MARKUP}
group g = "<b>one</b>", "<a href='x'>two</a>"
param rate = 0.1 "{_QUOTED}"
input u = 0 in [0, 1] "{_QUOTED}"
state A[g] = 1 "{_QUOTED}"
state B = 0 "{_QUOTED}"
flow [i in g]: A[i] -> B = (1 - u)*rate*A[i]
keep B <= 1 "{_QUOTED}"
"""


class Server:
    def __init__(self, process, address, folder):
        self.process, self.address, self.folder = process, address, folder
        self.client = httpx.Client(base_url=address, timeout=120, trust_env=False)

    def say(self, task, **request):
        """The last line of the reply. `stages` has the progress before it."""
        lines = self.client.post(f"api/{task}", json=request).text.splitlines()
        *progress, last = map(json.loads, lines)
        self.stages = [line["progress"]["stage"] for line in progress]
        return last

    def answer(self, task, **request):
        reply = self.say(task, **request)
        assert "answer" in reply, reply
        return reply["answer"]

    def refusal(self, task, **request):
        reply = self.say(task, **request)
        assert "error" in reply, reply
        assert "unexpected" not in reply["error"]["message"]
        return reply["error"]


@contextmanager
def serving(folder, *arguments, **options):
    command = [sys.executable, "-P", "-m", "episteer", "serve", "--port", "0", *arguments]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True, **options) as run:
        try:
            server = Server(run, run.stdout.readline().split()[-1], folder)
            with server.client:
                yield server
        finally:
            run.terminate()


def example(name, **view):
    return {"source": {"kind": "example", "name": name}, "text": examples.text(name), **view}


def own(text, **view):
    return {"source": {"kind": "file", "name": "own.epi"}, "text": text, **view}


def upload(name, content):
    content = content.encode() if isinstance(content, str) else content
    return {"name": name, "content": base64.b64encode(content).decode()}


def unpacked(text):
    return np.frombuffer(base64.b64decode(text), "<f8")
