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

# SLSQP

# Callers scale their values to order one, and a solver gives them about eight digits.
SLSQP_TOLERANCE = 1e-8
# Where its line searches keep failing, SLSQP goes on for long and gains nothing. It has so many
# evaluations in hand, and each step that it completes earns a few back.
BACKTRACKS, BACKTRACKS_EARNED = 30, 3
