"""Comparisons that print a line each, and return whether they hold."""

import itertools

import numpy as np


def close(what, found, known, tolerance):
    holds = np.shape(found) == np.shape(known) and np.allclose(found, known, rtol=0, atol=tolerance)
    return _said(what, holds, np.round(found, 6).tolist(), known)


def same(what, found, known):
    return _said(what, found == known, found, known)


def _said(what, holds, found, known):
    shown = repr(found)
    if holds:
        print(f"ok    {what}: {shown if len(shown) < 70 else 'the same'}", flush=True)
    else:
        print(f"FAIL  {what}: {shown:.2000}, not {known!r:.2000}", flush=True)
    return bool(holds)


def tally(checks):
    """The exit status for groups of verdicts."""
    verdicts = list(itertools.chain.from_iterable(checks))
    print(f"\n{sum(verdicts)} of {len(verdicts)} hold")
    return int(not verdicts or not all(verdicts))
