"""Can an infection spread? In: a `System`, of any size. Out: a `Reproduction`.

Start at `reproduction`. `terms` splits the equations, `rates` evaluates them, `survey` tells what
each does, and `infection` finds the infected states and the new infections. `next_generation`
builds the matrix at the state from `disease_free`; `periodic` runs the `invasion` over a cycle.
`verification` is the second route. `effective` follows R along a run.
"""
