"""What is reported next. In go a model and a table; out comes a `Forecast`, with its track record.

Start at `forecast`: it fits, takes the `outlook` of that fit, and for a `backtest` does the same
from each earlier row, for `scoring`.
"""
