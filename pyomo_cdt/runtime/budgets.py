"""How much effort each phase may take. Work is in the estimated seconds of ``costs``."""

GRACE = 1.0  # seconds that a worker gets, after the deadline, to hand in what it has
FINDING_SHARE = 0.5  # of the time left, for the points of several parts, when proofs follow
LEAST_TIME_SHARE = 0.02  # of the time left that one of many parts gets, since most need none
LEAST_WORK_SHARE = 0.05  # of a budget that one of many parts gets, for the same reason
DESCENT_SHARE, RESTART_SHARE = 0.5, 0.3  # of the time left, for a first descent and for a later one
CORE_SHARE = 0.8  # of the time left, for the bound of the terms that a family owns
MANY_DESCENTS = 1000  # unknowns; a larger model may have time for only one run of Ipopt
MANY_STARTS = 1.5  # work after which a fit gets no further round of starts
NEIGHBOURS = 4.0  # work without a gain, after which other assignments of integers are given up
FURTHER = 1.5  # the same for assignments that are drawn afresh, and for those near runners-up
SAMPLES = 0.1  # work for one batch of the points from which assignments are drawn
RESTARTS = 4.0  # work without a gain, after which restarts no longer pay
MOST_IDLE = 40  # restarts without a gain, however cheap
STAIRCASE = 4.0  # work for the low-rank dual, after which more columns seldom help
CHORDAL = 60.0  # work for the chordal dual, or its share of the time limit
CHORDAL_SHARE = (
    0.5  # of the time left, by an estimate that may be too low; half that without a point
)
PATIENCE = 16.0  # work, or the time limit if longer, after which a proof must be closing to go on
FIRST_NODES = 0.3  # work for a tree before the restarts, which most small models then do without
BILINEAR_SHARE = 0.3  # of its patience in place of that, where the tree finds the points too
BOXES = 5.0  # work, or the time limit if longer, after which boxes have seldom closed a gap
BRIEFLY = 1 / 8  # of that patience, for a tree that has little hope
CLOSING = 0.6  # a tree's gap must shrink to this fraction while its work doubles
OUTRUN = 3.0  # trees that head for this many times the gap that another bound leaves are given up
LONGEST = 16  # times its patience is the most that a tree without a time limit takes
REGIONS = 5.0  # work for the regions of a grid, or the time limit if longer
REGIONS_A_BUS = 2.5e-3  # or this for each bus, which it takes to divide a large grid at all
SUBTREE = 1.0  # work that a worker does before it hands its open nodes back
SEARCH_SHARE = 0.3  # of a tree's work on bounds, for local searches
EAGER_SEARCH_SHARE = 0.9  # the same while there is no point, or a wide gap
SEARCH_HALVING = 50  # searches in vain that halve their share
ALTERNATION_SHARE, ALTERNATION_HALVING = 0.7, 6  # the same two for alternating linear programs
FIRST_ALTERNATIONS = 0.03  # work that those get in advance, since tightening needs a good point
LOCAL_STEPS = 200  # of one local search among many, where a slow one is better dropped
NEWTON_STEPS, NLP_STEPS = 500, 1000  # of a descent that is to run to its end


def patience(time_limit: float | None, share: float, least: float = PATIENCE) -> float:
    """The work that a proof gets, for a part with this share of the gap."""
    return max(least, time_limit or 0.0) * pace(share)


def pace(share: float) -> float:
    """The work that such a part gets for each second of a long time limit."""
    return max(share, LEAST_WORK_SHARE)
