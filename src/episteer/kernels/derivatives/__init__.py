"""Exact derivatives of a run, from the ordinary stepping loop with a rider on it.

`readings` takes values at given times. Forward sensitivities are a larger model (`tangents`), to
which `forward` adds the jumps at switches. For adjoints, `tape` records a run, and `backward`
retraces it with the statements of `reverse`. Both find in `causes` why a run stopped.
"""
