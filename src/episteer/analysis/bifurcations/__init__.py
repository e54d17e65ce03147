"""How do the equilibria change along a param? In: a `Setting`, a name and its values. Out: a
`Diagram` of branches and bifurcations.

Start at `diagram`. `curve` has the equations of one branch, `continuation` follows it, and
`crossings` finds and names the points at which its stability changes.
"""
