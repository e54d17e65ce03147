"""From request to answer when a slider moves, through a real `episteer serve`."""

import http.client
import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from urllib.parse import urlsplit

from _timing import figure, print_machine, print_table

from episteer.language import examples

MOVES = 100
TARGET_MS = 50


class Client:
    def __init__(self, address):
        self._connection = http.client.HTTPConnection(urlsplit(address).netloc, timeout=60)

    def ask(self, task, request):
        """The answer, and the milliseconds until it was read."""
        began = time.perf_counter()
        headers = {"Content-Type": "application/json"}
        self._connection.request("POST", f"/api/{task}", json.dumps(request), headers)
        answer = json.loads(self._connection.getresponse().read())["answer"]
        return answer, 1000 * (time.perf_counter() - began)


def moves(view, variables):
    """The first param's slider from end to end. An input has a schedule, which costs more."""
    param = next(each for each in variables if each["kind"] == "param")
    low, high = param["range"]
    inputs = {
        each["name"]: [[0, each["range"][1] / 2], [1, each["defaults"][0]]]
        for each in variables
        if each["kind"] == "input"
    }
    values = (low + (high - low) * (at + 1) / MOVES for at in range(MOVES))
    return [view | {"values": {param["elements"][0]: x}, "inputs": inputs} for x in values]


def measure(address, name):
    client, view = Client(address), {"source": {"kind": "example", "name": name}}
    view["text"] = examples.text(name)
    described, reading = client.ask("describe", view)
    first = reading + client.ask("run", view)[1]
    requests, done, analyses = moves(view, described["variables"]), threading.Event(), []

    def analyse():
        """The page keeps asking for R0, equilibria and poles while a slider moves."""
        for request in itertools.cycle(requests):
            analyses.append(other.ask("dynamics", request)[1])
            if done.is_set():
                return

    other = Client(address)
    other.ask("dynamics", view)
    beside = threading.Thread(target=analyse)
    beside.start()
    times = sorted(client.ask("run", request)[1] for request in requests)
    done.set()
    beside.join()
    usual, slow = statistics.median(times), times[round(0.95 * MOVES) - 1]
    return usual, slow, times[-1], statistics.median(analyses), first


def main():
    print_machine()
    command = [sys.executable, "-m", "episteer", "serve", "--port", "0"]
    with tempfile.TemporaryDirectory() as folder:
        uncached = {**os.environ, "EPISTEER_CACHE": ""}
        with subprocess.Popen(
            command, cwd=folder, env=uncached, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        ) as server:
            try:
                address = server.stdout.readline().decode().split()[-1]
                Client(address).ask("models", {})
                rows = {name: measure(address, name) for name in examples.names()}
            finally:
                server.terminate()
    print_table(
        f"The explorer: milliseconds from request to answer, over {MOVES} moves of a slider",
        ["Example", "Median", "95th percentile", "Slowest", "R0 and poles", "Opening, uncached"],
        [[f"`{name}`", *map(figure, times)] for name, times in rows.items()],
    )
    worst = max(times[1] for times in rows.values())
    print(f"\nThe worst 95th percentile is {figure(worst)} ms; the target is {TARGET_MS} ms.")


if __name__ == "__main__":
    main()
