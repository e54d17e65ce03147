"""A result in, a matplotlib figure out. `plot` picks the picture that suits it."""
