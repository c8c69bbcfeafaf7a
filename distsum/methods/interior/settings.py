"""The thresholds of the interior method. None has a unit: sizes come from the iterate."""

SMALL = 1e-3  # of its typical size: a variable counts as at least this in the size of a row
FAR = (1e3, 1e-5)  # and as at most this, plus this share of itself
ROUNDING = 1e-14  # of the terms of a sum

# The start
MARGIN = 0.5  # from the bounds, as a share of a typical slack or of the worst violation
FIRST_GAP = 10.0  # times what the gradient could gain within the bounds and the variables' sizes
NEARBY = 0.1  # scales margins by itself, and the gap by its square, to stay near a given point
REACH = 100.0  # times a variable's first size: further out, the barrier pulls back
ENTERED = 1e-2  # of its terms: once no row is missed by more, a ratio's value means something
SPREAD = 3.0  # times its size, by which a random start moves a variable that has no near bounds
FEW_RATIOS = 10  # up to which each leads a start by itself
FAINT = 1e-2  # the least weight of a ratio in such a start
LED = 1e-2  # the relative error at which it goes over to the true weights

# The Newton system
PRIMAL_SHIFT = 1e-9  # ρ; much less loses free variables to rounding, and much more slows them
DUAL_SHIFT = 1e-12  # δ, so that a row that is pivoted before its variables leaves them four digits
PIVOT_SHIFT = 1e-15  # δ, as a share of a row's pivot: the rounding that a dependent row leaves
CAUTIONS = (1.0, 1e3, 1e6)  # multiply ρ and δ in turn, when a factorisation breaks down
BREAKDOWN = 10.0  # a solution that misses by this many right-hand sides shows that it has
POOR = (100.0, 1e-10)  # an error above this many times what is asked, and this, calls for pivoting
PIVOT_THRESHOLDS = (1e-6, 1e-2)  # which is tried with these in turn; the first is far the quicker
PIVOTED_SHIFTS = (1e-6, 1e-18)  # then this share of ρ is enough, and this δ for a row's own size
ACCURACY = (1e-13, 1e-6)  # the range of the relative error that is asked of a solve
ACCURACY_LEAD = 1e-4  # within that range, it is this share of the relative gap
LAST_ACCURACY = 1e-11  # and at most this, times the gap over the wanted error
PREDICTOR = 1e3  # times as much will do for the predictor
UNREFINED = 1e-10  # which is not even checked while the accuracy is above this
BLEND = (0.25, 6.0, 1e-10)  # the correction's share: factors on the last and on a failed one; least
BARELY = 0.2  # after a shorter step, a blend counts as failed
STALE = 1e4  # forces of y that are this much larger than all others are of dependent rows

# The gap
LAG = 1e-2  # it stays above this share of what the errors are worth, or iterates jam on the bounds,
DECREMENT = 0.1  # unless that is above this share of Newton's decrement
RESTING = 0.3  # and above this share of the wanted error
CENTRED = (0.9, 0.3)  # after a step this long, it keeps at most this share unless that holds it
HELD = 0.1  # where the error holds up this share of it, a step is a plain Newton step
BLOCKED = 0.1  # after a shorter step it may grow: to the worth of the rows' residuals,
JAMMED = 0.3  # or to this share of the gradient's error,
GROWTH = 10.0  # by at most this factor
OVERSHOOT = 0.1  # below this share of the wanted error,
LAST_FALL = 0.2  # it keeps this share of itself in each iteration

# The step
TO_BOUNDARY = 0.99
TO_BOUNDS = 0.999  # for a convex sum with no cones, which centres itself again at once
SECOND_ORDER = 0.25  # the share of the gap that Mehrotra's correction may add to it
CORRECTED = 0.5  # a corrector that goes less far than this share of the predictor is weakened
CORRECTORS = 3  # for centrality, among the many rows of a minimax
CENTRAL = (0.1, 10.0)  # times its target: the range into which they bring each product s·z,
BOLDER = (1.5, 0.15)  # for a step of this multiple of the last, plus this
LONGER = 1.05  # the factor by which one must lengthen the step
AGREEMENT = 0.5  # the share of the promised fall by which a function may miss its model
ROW_AGREEMENT = 1.0  # of its terms, by which a curved row may rise above its tangent
BACK_FROM_BOUNDS = 0.7  # shortens a step along which the barrier misses it
BACKTRACKS = 40
CUT = 0.05  # a step that the functions cut below this share raises the damping
# Its least and most; its factors after such a cut, and after none.
DAMPING = (1e-6, 1.0, 100.0, 0.1)
REST_DAMPING = 1e-3  # once nothing is left to gain along a ray

# The moving level
LEVEL_LEAD = 0.5  # times the gap: how far it is kept below the largest component
LEVEL_BEND = 0.2  # by which, as a logarithm, an outer function may miss its secant on the way
LEVEL_WEIGHT = 0.75  # the power of a row's multiplier by which its part of the gap grows
MANY_LEVEL_ROWS = 200  # from which that, and correctors, save time
LEVEL_STEP = 0.1  # after a shorter step it stays, so that the iterates can centre themselves
# Of the tolerance: its least, usual and greatest distance at the end.
LEVEL_RANGE = (0.15, 0.5, 0.9)
LEVEL_UNIT = 0.1  # as UNIT, for that tolerance
FAR_LEVEL = 1e4  # times a ratio's size: a level beyond this is moved in to it
TOWARD_LOWEST = 0.1  # the share of the way to an outer function's least value that a move leaves
OFFSET_UNIT = 1e-6  # of the offsets in x: the least size of a value, for that tolerance
FAR_GAIN = 0.05  # of the tolerance: by which a point far out must be better, to be kept
LEFT_OUT = 0.03  # of the excess of other components: the error at which a working set grows
COLLAPSED = 1e-5  # of their terms: with N and D below this, a row that is missed shows in N/D
ASTRAY = 1e3  # an error that grows by this factor ends the moves, and calls for rounds
ROUNDS = 30
ROUND_GAP = 0.1  # of what a round gains: the error at which it ends
PROVING = 0.5  # of the wanted error: the gap at which the multipliers are given time to settle
PROVED = 0.5  # of the excess over the level: the error of multipliers that prove it out of reach

# The end
ENOUGH = 0.5  # of the tolerance: the error that will do
GAP = 0.2  # of the tolerance: the wanted error
FINEST = 1e-12  # the least tolerance that is worked to
# Of the value's first size, or of 1: the least value that the wanted error is a share of.
UNIT = 1e-2
ROWS = 1e-9  # of its terms, by which a row may be missed
LIMITS = 2e-8  # the same for a curved constraint, whose terms count as at most 1
VANISHED = (2e-12, 3e-9)  # a row of zeros may be missed by this share, and at most by this much
BALANCED = 2e-9  # of its terms: a smaller reduced cost counts as zero where no bound holds it
STRAIGHT = 1e4  # a sum that is not convex is followed for this many relative reduced costs
CLEAR = 0.05  # of an excess: the gap at which its multipliers are near enough to a proof
POLISHES = 6  # iterations that may follow a first-order point, for better multipliers
PATIENCE = 40  # iterations in which the error must fall
JAM = (3e-3, 4)  # under curved rows or a level, a shorter step counts as this many of those
PROGRESS = 0.8  # to this share
ITERATIONS_A_START = 600

# Divergence
ESCAPED = 30.0  # times REACH: an iterate this far out is tested for a ray, and again at each factor
DECAYED = 5.0  # times its size: from here on an exponential may have reached its limit
FAR_END = 1e9  # times the size of x: where a ray is tested against curved constraints
STEEPER = 1e6  # a gradient that has grown by this factor is tested for a pole
STRAINED = 100.0  # an error that grows by this factor while rows are unmet calls for X to be found
WIDE = 30.0  # by itself, from margins that are this much wider
STUCK = 10  # so do this many iterations that do not halve the rows' miss
# After so many, the multipliers are made exact; then, with no objective, an LP is asked.
DOUBTFUL = 5
CANCELLED = 1e-12  # of its terms: a smaller reduced cost counts as zero in a proof of emptiness
EXPLODED = 1e12  # a gap that has grown by this factor, with rows unmet, says that X is empty
