"""The optimisers' tuning, each number with its reason. Lengths are shares of the cube's side.

How much to spend (members, generations, starts) depends on the price of a score, so callers say.
"""

# Goals

# The score of a run that failed: far worse than any other, yet safe to subtract.
FAILED = 1e30
# A search counts a constraint as kept up to this, since its scores carry a solver's error.
TOLERANCE = 1e-8

# Differential evolution

# Coordinates act together, so a trial takes nearly all of them from the mutant.
CROSSOVER = 0.9
# Members step towards any of this best share, since a single leader would draw all to one basin.
ELITE_SHARE = 0.25
# Each step's weight is drawn from this range, which saves tuning it to the problem.
MUTATION = (0.4, 1.0)

# Multistart

# Starts closer than this in every coordinate would most likely descend to the same optimum.
APART = 0.05

# Levenberg-Marquardt

# A central difference of this width is exact to 1e-10, both in round-off and in curvature.
DIFFERENCE = 1e-5
# A longer step would leave the basin that the start was chosen for.
LONGEST_STEP = 0.25
# Each round tries these multiples of the damping at once, as a batch costs little more than a run.
DAMPING_LADDER = (1e-3, 0.1, 10.0)
# Starts are good points, so the first step is nearly Gauss-Newton's.
FIRST_DAMPING = 1e-3
# Below the least, a flat direction makes the equations singular. Above the most, no step gains.
LEAST_DAMPING, MOST_DAMPING = 1e-12, 1e5

# Sequential quadratic programming. Callers scale their rows to order one.

# The first step stays in the start's basin, a later descent may go on from a trust region that
# has collapsed, and below the least radius a solver's error hides any gain.
FIRST_RADIUS, RESUMED_RADIUS, LEAST_RADIUS = 0.2, 0.01, 1e-8
# A step is taken if it gains the fair share of what was hoped, and the next may be longer if it
# gains the good one. Otherwise it is corrected so many times, and then shrunk.
FAIR_GAIN, GOOD_GAIN, CORRECTIONS, SHRINK = 0.1, 0.6, 2, 0.3
# No step may break a row by more, since there may be no way back. The last may by a little.
MOST_EXCESS, ROUGHLY_KEPT = 0.1, 1e-3
# A row further from binding is left out until a step breaks it. So are all but the most rows.
WITHIN_REACH, NEARLY_BINDING, MOST_ROWS = 0.5, 0.02, 400
# A steep row is scaled down. A sheer one is also kept at a clearance, beyond a rounding's reach.
STEEP, SHEER, CLEARANCE = 1e3, 1e8, 1e-6
# Far more than any row is worth, so that they are kept wherever a step can keep them.
PRICE_OF_EXCESS = 1e6
# It holds still the coordinates that change nothing.
LEAST_CURVATURE = 1e-6
# BFGS is slow to unlearn too much curvature, so all of it is scaled down, by this at most.
LEAST_RESCALING = 0.5
# A solver gives about nine digits. A whole step that lands as near to its aim is the last.
CONVERGED, FORESEEN, ROUGHLY_FORESEEN = 1e-9, 2e-8, 1e-5
# Shares of the value, gained in so many steps: too little to go on, and too much to stop unsaid.
STALLED, STILL_GAINING, PATIENCE = 2e-6, 5e-4, 8

# Interior point

# The usual count is a dozen.
INTERIOR_ITERATIONS = 60
# A step may miss this share of its gain, since the next makes up for it; the last has no gain.
INTERIOR_GAP, LEAST_GAP = 1e-4, 1e-11
# The share that may be left of the first residuals.
INTERIOR_RESIDUAL = 1e-10
# Steps stop short of the boundary, and the equations are kept from being exactly singular.
TO_BOUNDARY, ROUND_OFF = 0.998, 1e-14
