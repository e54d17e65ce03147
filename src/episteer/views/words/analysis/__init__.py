"""An `Analysis` or a `Check` in; blocks out. Start at `analysis` or at `check`."""
