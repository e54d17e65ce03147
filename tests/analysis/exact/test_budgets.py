"""Budgets count CPU time. Waiting, as on a busy machine, spends none of it."""

import os
import signal
import sys
import time

import pytest
from analysis.one_line import analysed

from episteer.analysis.dynamics.time_limit import OutOfTime, time_limit
from episteer.analysis.exact import process
from episteer.progress import checkpoint


def test_waiting_spends_nothing_and_working_does():
    with time_limit(0.05):
        time.sleep(0.4)
        checkpoint()
        with pytest.raises(OutOfTime):
            while True:
                checkpoint()


@pytest.mark.skipif(sys.platform == "win32", reason="it holds a process by a signal")
def test_a_worker_that_is_kept_waiting_gives_the_same_answer(monkeypatch):
    answers, budget = process.Worker.answers, 3.0

    def after_a_wait(worker):
        os.kill(worker._process.pid, signal.SIGSTOP)
        time.sleep(budget + 0.2)
        os.kill(worker._process.pid, signal.SIGCONT)
        return answers(worker)

    monkeypatch.setattr(process.Worker, "answers", after_a_wait)
    assert analysed("sir", budget=budget).equilibria_complete
