"""Where a plan holds, and where it breaks.

In: a plan and other cases. Out: a `Stress` (`result`). The entry is `stress`: an `evaluation` of
each case, then the `safe_range` of one name, or for two a map with `alternatives`.
"""
