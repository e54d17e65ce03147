"""What `platforms.py` has each Python do, in an empty folder. Each job prints a line of JSON.

    python _jobs.py [--mac] JOB...

One process does them all, as an emulated one takes long to import its libraries.
"""

import base64
import ctypes
import html
import io
import itertools
import json
import os
import platform
import re
import subprocess
import sys
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

from episteer import shell
from episteer.cli.main import run

# As a share of the number, or of the largest in its list. Searches amplify round-off.
RUN, SEARCH = 1e-9, 1e-3
# QEMU takes minutes for a second's work in vectors, so the searches are short.
_SMALL = "--phases 1"


def all_pairs(count):
    states = range(1, count + 1)
    flows = (
        f"flow X{i} -> X{j} = k*X{i}*exp(-X{j}/{i})/(1 + X{i}/{j})"
        for i, j in itertools.permutations(states, 2)
    )
    return "\n".join(["until 10", "param k = 0.01", *(f"state X{i} = {i}" for i in states), *flows])


FILES = {
    "Zürich β.epi": """title Zürich, β ≤ 0.8
time continuous day from 2024-01-01
until 2024-06-01
param beta = 0.4 in [0.2, 0.8]
param I0 = 20 in [1, 200]
input u = 0 in [0, 0.8]
state S = 100000 - I0
state I = I0
flow infection: S -> I = (1 - u)*beta*S*I/100000
flow I -> = 0.2*I
observe cases = negbin(0.3*new(infection), 20)
keep I <= 8000
""",
    "this week.csv": "date,cases\n2024-01-05,14\n2024-01-09,38\n2024-01-13,71\n2024-01-17,190\n",
    "stiff.epi": "state a = 1\nstate b = 0\nstate c = 0\n"
    "flow a -> b = 0.04*a\nflow b -> a = 1e4*b*c\nflow b -> c = 3e7*b^2\n",
    "delayed.epi": "until 60\nstate X = 0.5\n"
    "deriv X = 2*delay(X, 2)/(1 + delay(X, 2)^6.5) - X + 0.1*sin(t)\n",
    "wide.epi": all_pairs(20),
    # Its values once overflowed the small stack that Windows gives a thread.
    "widest.epi": all_pairs(70),
}
TOWN, WEEK, *_ = FILES
WORDS = ["my town.epi", "I <= 0.1", "u=0:0.8,65:0", "a&b|c", "integral(u^2)", "C:\\a b\\", "Zürich"]
WORDS += ['say "hi" & \\"bye', "50%PATH%", '%"PATH%%OS%', "5%", "$HOME`x`!", "it's", ""]


def answer(keys, line, *words):
    """The JSON of a command, with only `keys`, in which a dot steps into an object."""
    with redirect_stdout(io.StringIO()) as printed:
        status = run([*line.split(), *words, "--json"])
    found, whole = {}, json.loads(printed.getvalue())
    assert status == 0, whole
    for key in keys.split():
        found[key] = whole
        for name in key.split("."):
            found[key] = found[key][name]
    return found


def advice():
    flags = ("--data", WEEK, "--risk", "0.1", "--live", "--out", "my page.html", *_SMALL.split())
    flags += ("--until", "2024-02-15", "--no-aftermath")
    found = answer("title plan.cost plan.risk plan.schedule", "report", TOWN, *flags)
    page = Path("my page.html").read_text("utf-8")
    binary = base64.b64decode(re.search('"binary":"(.*?)"', page)[1])
    assert shell.command(["episteer", "report", TOWN]) in html.unescape(page)
    # Its bytes depend on this processor's width of vectors.
    assert binary.startswith(b"\0asm") and b"stiff_step" in binary
    return found


def likelihood():
    from simulation.filtering.filters import filter_of

    text = FILES[TOWN].replace("100000", "1000")
    built = filter_of(text, range(1, 9), [2, 3, 3, 4, 5, 5, 7, 6], method="binomial")
    return built.assimilate(built.start(200, seed=1)).log_likelihood.tolist()


# An emulator on a busy machine needs longer than the explorer allows.
_PATIENT_SERVER = """
from episteer.__main__ import main
from episteer.explorer.tasks import TASKS
TASKS.update({name: task._replace(seconds=400) for name, task in TASKS.items()})
main()
"""


def explorer():
    from explorer.serving import Server, example, unpacked

    command = [sys.executable, "-c", _PATIENT_SERVER, "serve", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            server = Server(process, process.stdout.readline().split()[-1], ".")
            server.client.timeout = None
            shown, dynamics = (server.answer(x, **example("sir")) for x in ("run", "dynamics"))
        finally:
            process.terminate()
    curve = shown["panels"][0]["curves"][0]
    return [shown["rows"], unpacked(curve["y"]).tolist(), sorted(dynamics)]


def pasted():
    """Into the shell that Python calls, which is cmd on Windows."""
    echo = [sys.executable, "-Sc", "import json, sys; print(json.dumps(sys.argv[1:]))", *WORDS]
    line = shell.command(echo, "cmd" if os.name == "nt" else "posix")
    received = json.loads(subprocess.run(line, shell=True, capture_output=True).stdout)
    assert received == WORDS, received
    return received


def job(tolerance, *arguments):
    return tolerance, partial(answer, *arguments)


_FIT = "--noise negbin --match share*new(onset)=cases --match H=in_hospital"
_CHANCE = "simulate outbreak --set N=500 --runs 40 --seed 1 --until 60 --step 10 --method"
_WIDE = "--vary k=0.01..0.02 --points 16"
# These need little but the machine code.
ENGINE = {
    "a run": job(RUN, "values peaks", "simulate covid-masks --input u=20:0.6,90:0"),
    "a stiff run": job(1e-7, "values", "simulate stiff.epi --until 1e7 --log-rows 30"),
    "a delay": job(1e-7, "values", "simulate delayed.epi"),
    "discrete time": job(RUN, "values", "simulate us-population"),
    "a sweep on threads": job(RUN, "summary", "sweep sir --vary beta --points 50 --threads 2"),
    "exact runs": job(RUN, "mean sd", f"{_CHANCE} exact"),
    "binomial runs": job(RUN, "mean sd", f"{_CHANCE} binomial"),
    "a particle filter": (RUN, likelihood),
    "380 flows": job(RUN, "summary", f"sweep wide.epi {_WIDE}"),
}
JOBS = ENGINE | {
    "4,830 flows": job(RUN, "summary", f"sweep widest.epi {_WIDE}"),
    "an analysis": job(RUN, "r0 equilibria", "analyze sir --budget 600"),
    "a fit": job(SEARCH, "estimates", f"fit outbreak simulated-counts {_FIT}"),
    "a report": job(SEARCH, "plan.cost plan.worst sturdy.cost", f"report covid-masks {_SMALL}"),
    "a live report from data": (SEARCH, advice),
    "the explorer": (RUN, explorer),
    "a pasted command": (0, pasted),
}


def compile_as_for_a_mac():
    """Mach-O objects, which LLVM can load on Linux too if it is told their C functions."""
    import llvmlite.binding as llvm

    from episteer.kernels.llvm import jit

    arm = platform.machine() == "aarch64"
    triple = "arm64-apple-darwin23.0.0" if arm else "x86_64-apple-darwin23.0.0"
    processor = jit.Processor("apple-m1", "") if arm else jit.Processor("haswell", "+avx")
    llvm.get_process_triple, jit.host = lambda: triple, lambda: processor
    names = "malloc realloc free memcpy memmove memset bzero exp log log10 pow sin cos tgamma"
    for name in names.split():
        function = getattr(ctypes.CDLL("libm.so.6"), name)
        llvm.add_symbol(f"_{name}", ctypes.cast(function, ctypes.c_void_p).value)


if __name__ == "__main__":
    for name, text in FILES.items():
        Path(name).write_text(text, "utf-8")
    for name in sys.argv[1:]:
        if name == "--mac":
            compile_as_for_a_mac()
        else:
            print(json.dumps(JOBS[name][1]()), flush=True)
