"""How the solvers of differential equations judge a step. No rule here depends on the units."""

LOCAL_SHARE = 0.1  # of the tolerance, for each step, since their errors add up
DEPTH = 1e-50  # an element keeps its relative accuracy until it falls this far below its peak
LEAST, GREATEST = 1e-290, 1e300  # beyond these, an element is 0 or has blown up
ROUNDING = 2.0**-52
# No step is short enough to leave 0, or to cross a jump, with a small relative error. One that is
# this share of its piece may do so unchecked.
INSTANT = 1e-11
SAFETY, MOST_GROWTH = 0.9, 8.0  # in the choice of the next step's length
