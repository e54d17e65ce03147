"""How do small departures behave? In: a `System` and a point. Out: a `LinearForm`.

Start at `linearization`. What is asked for builds on it: `transfer`, `root_locus`, `comparison`
with the true run, `discretization` and its `conversion`, and `exchange` with other libraries.
"""
