"""The tuning of the searches for plans, each number with its reason.

A budget is in the seconds of `Shooting.price`. The optimisers' own tuning is in
`optimize.settings`, and the limits on what a user may ask stand where they are enforced.
"""

# Shooting

# Ranking plans and steering a descent take few digits. Telling whether a limit is kept takes more.
SEARCH_RTOL, EXACT_RTOL = 1e-7, 1e-10
# Enough random plans to learn the size of each score, and one pass of the lanes.
PILOT_RUNS = 16
# Rough prices in seconds. Budgets rest on these and not on a clock, so that a seed repeats.
PRICE_OF_OPERATION = 4e-11
# The quadratic programs of one descent take this, times the square of the coordinates.
PRICE_OF_LEVEL_PAIR = 1e-5
# What a stiff step costs beyond an ordinary one, in those.
PRICE_OF_STIFF_STEP = 3

# Global search

# Many small, short-lived islands: each need only find a basin, which the local search finishes.
ISLANDS, MEMBERS, GENERATIONS = 16, 24, 40
# The most that one evolution may cost.
EVOLUTION_BUDGET = 1.5
# A plan with short steps shows where phases should switch, and must stay small enough for SQP.
GUIDE_INTERVALS, MOST_GUIDE_LEVELS = 40, 160

# Multistart

# What rounding and the gaps between moments may add to a score; settling takes it away again.
ROUGH = 1e-3
# The replay must show no excess beyond its own error.
STRICT = 1e-10
# A start that breaks its limits by less needs no search for a plan that holds first.
MENDABLE = 0.1
# An excess that costs next to nothing if the limit is simply tightened by it.
SLIGHT = 1e-5
# How much of the first aim may be given up for a plan that takes less effort. That alone buys
# about its square root in effort, so a saving must be larger to show a tie.
TIE, NO_TIE = 2e-6, 3e-3
# The extra tightening doubles in each round, so a plan that can hold soon does.
SETTLING_ROUNDS = 10
# The budget buys as many descents as it can, at so many runs for each coordinate.
MULTISTART_BUDGET, RUNS_PER_DESCENT = 3.0, 150
# The descents from the best phases. Regular steps have fewer optima, and get the most only if the
# first descents end apart.
STARTS, HOLD_STARTS, MOST_HOLD_STARTS = 16, 4, 8
# Each limit that is given up alone costs a search, and each rounding a descent.
MOST_LIMITS_TRIED_ALONE, ROUNDINGS_POLISHED = 3, 10
# If a plan only postpones a wave, the search is repeated with an aftermath this many times as long.
PATIENT = 10
# A point of a trade-off starts from its neighbour's plan, so it needs little global search.
TRADE_OFF_EFFORT = 0.15
# A plan that touches no limit is nudged by these shares of the cube, in so many parts.
NUDGES, NUDGED_BLOCKS = (0.01, 0.1), 8

# Local search

# With more levels than this, the adjoint repays, and so does a first search with longer steps.
FEW_LEVELS = 64
# SQP's work grows with the cube of the levels. But IPOPT's grows far faster with the cases.
MOST_DENSE_LEVELS, MOST_ROBUST_LEVELS = 240, 800
# IPOPT's work grows with the cube of the states, so with more it is used only if it must be.
FEW_STATES = 20
# The blocks that IPOPT factorises at each step are dense in the states of one case. It is used only
# if their entries leave room for a whole mesh.
MOST_BLOCK_ENTRIES, LEAST_AFFORDED_STEPS = 1_500_000, 150
# Three Radau nodes give order five, and are stable on stiff models.
RADAU_DEGREE = 3
# Limits are imposed only at nodes, so the mesh is fine even if the plan has few steps.
LEAST_MESH_STEPS, MESH_STEPS_AFTER = 100, 50
# The times at which limits are imposed, up to the horizon and after it. Summits are added later.
MOMENTS, MOMENTS_AFTER = 150, 60
# Around a summit that is near its limit, the moments are set so many times closer.
NEAR, CLOSER = 0.02, 8
# A limit that reads an input jumps at a switch, so it is also imposed this share of a step before.
JUST_BEFORE = 1e-7
# For one descent; but a dear model still gets a few iterations.
ITERATIONS, DESCENT_BUDGET, FEW_ITERATIONS = 60, 5.0, 12
# A peak that has eluded the moments so many times is imposed itself.
LOOKS = 5
# In the least harm, eating into a margin counts for little beside a break, and effort for less. The
# corner of the penalty is rounded, since SQP needs a slope.
MARGIN_WEIGHT, EFFORT_WEIGHT, CORNER = 0.05, 0.01, 1e-2

# Branch and bound

# What each of the two stages may take.
MOST_LEVEL_RUNS, LEVELS_BUDGET = 300_000, 3.0
# With more choices in each interval, the tree is too wide to rule anything out.
MOST_CHOICES = 64
# Before a climb, so many islands evolve from points about so many whole steps away.
NEARBY_ISLANDS, NEARBY_RUNGS = 8, 1.5
# The climb's moves are tried as one batch.
MOVES_PER_ROUND, MOVES_PER_COORDINATE = 1500, 80
# Scores that agree to this many digits differ only by the solver's error.
SCORE_DECIMALS = 6

# Robust plans

# Cases are dropped only in the first rounds, so that the search cannot go round in circles.
ROBUST_ROUNDS, PRUNING_ROUNDS = 30, 6
# Each case makes every run dearer, and two that break within this share of the horizon are alike.
ADDED_A_ROUND, SOON = 6, 0.01
# Shares of a limit: a case with more room is dropped, and one with next to none shaped the plan.
SPARE, BINDING = 0.05, 1e-3
# A case matters once it is this much worse than those searched: for a limit that they keep, and for
# a cost or a limit that they break.
WORSE_BREAK, WORSE_COST = 2e-7, 1e-4
# A search that only has to show which cases matter needs this share of the effort.
QUICK_EFFORT = 0.2
# With many levels, a margin is far quicker than more cases. What is allowed doubles in each round.
FIRST_ROBUST_MARGIN, MOST_ROBUST_MARGIN = 5e-4, 0.015
# The worst case may lie between those listed, near any of several. So climbers set out apart, and
# each tries a batch of random steps within a radius that shrinks.
CLIMBERS = 8
CLIMBS = 8
CLIMB_STEPS = 16
CASES_APART = 0.06
CLIMB_SHRINK = 0.4

# Model predictive control

# Tried in turn until the limits hold, unless the user gives one. Past the most, little of a limit
# is left.
MARGINS = (0.05, 0.1, 0.2, 0.4)
MOST_MARGIN = 0.6
# So many coming intervals have levels of their own, and the later ones share as many again.
NEAR_INTERVALS = 15
# The margin grows by the largest of the last few misses, so that one good forecast does not undo
# it.
REMEMBERED_MISSES = 3
# A replan starts from the last plan and only its first step is applied, so it may be rough.
REPLAN_ITERATIONS, REPLAN_ROUGH = 30, 2e-3

# Stress tests

# One phase more than a usual plan has, since any plan that holds will do.
ALTERNATIVE_PHASES = 4
# Random plans settle the easy cases. Each hard one gets an island, which stops once it holds.
ALTERNATIVES_DRAWN, ALTERNATIVE_MEMBERS, ALTERNATIVE_GENERATIONS = 20, 16, 60
# The budget is spent in rounds, since one round's plans often serve the cases next to theirs.
ALTERNATIVE_ROUNDS, MOST_ALTERNATIVE_ISLANDS, ALTERNATIVES_BUDGET = 10, 48, 4.0
# Each round narrows an end of the safe range sixteenfold, in one batch.
RANGE_CUTS, RANGE_ROUNDS = 15, 6
