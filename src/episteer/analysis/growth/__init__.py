"""How fast does a population grow? In: a linear `System`. Out: a `Growth`.

Start at `projection_matrix`; `large_matrix` is its sparse form. `lifetime` has net reproduction.
"""
