"""How do delays enter an analysis? In: a model with delays. Out: a model without, which has the
same equilibria, and the true roots of its characteristic equation.

Start at `memory`; `characteristic` puts the delays back.
"""
