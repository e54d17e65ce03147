"""Where can the model rest? In: a `Setting`. Out: `Equilibria`, and the operating point.

Start at `steady_states`. `search` finds the points, `stability` sorts them into families and
judges them, and `operating_point` picks the one to linearise at.
"""
