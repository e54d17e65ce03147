"""Can an infection spread? In: a `System`. Out: a `Reproduction`, with R0 and its thresholds.

Start at `reproduction`. `terms` splits the equations, `infection` finds the new infections among
them, and `next_generation` builds the matrix. `effective` follows R along a run.
"""
