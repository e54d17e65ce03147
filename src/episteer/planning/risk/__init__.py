"""Plans that hold at a stated risk.

`doubt` reads what is uncertain, `futures` runs plans through it, `search` finds the cheapest that
holds often enough, `replanning` acts on noisy reports, and `advice` puts the answer together.
"""
