"""The smooth prior's tuned constants, chosen by simulation."""

MOST_COMPONENTS = 12
# A component costs this much log likelihood per log unit: about AIC at 100 units, below BIC.
PENALTY_PER_LOG_UNIT = 0.4
# The share of its penalty that the last component must gain before one more is tried.
GAIN_TO_GO_ON = 0.85
# Noise of the wrong shape resembles clusters, not tails. Components above the main one have its
# full penalty only once they hold this share of the units.
NO_TAIL = 0.1
# A cluster is a component that is mostly noise: not at all, and fully, at these shares.
CLUSTER = (0.45, 0.8)
# A lighter component is no cluster. A mixture with no cluster bears this share of the misfit.
LEAST_CLUSTER_WEIGHT = 0.03
LEAST_MISFIT_SHARE = 0.1
# Mixtures are averaged more evenly than their evidence says; the unlikely are dropped for speed.
TEMPERATURE = 1.5
LEAST_MODEL_WEIGHT = 0.02
# The most steps, and the least promised gain, for one component and for a mixture.
STEPS_FOR_ONE = 25
TOLERANCE_FOR_ONE = 0.02
STEPS = 15
TOLERANCE = 0.05
# Unequal sizes make a step slower, and blur the clusters that the last steps would sharpen.
UNEQUAL_TOLERANCE = 0.2
# In a large group a step must also promise this much per unit, up to 1 in all.
NEGLIGIBLE_GAIN = 1e-4
# On the link scale, parts of a cut this far apart are the zeros and the rest.
ZEROS_APART = 3.0
# A component of fewer units than this holds outliers, and has no tail of its own.
FILLED_UNITS = 5
# Maximum likelihood understates a spread by about this many units' worth.
LOST_UNITS = 1.5
# With that, and the error in a fitted mean and spread, the risk is higher by about this many.
FITTING_UNITS = 4.0
# For intervals, a spread is lifted by this many squared standard errors, and units' worth.
SPREAD_ERRORS = 1.5
INTERVAL_UNITS = 2.0
# Units shared with other components say less about one, by this power of its purity.
PURITY_POWER = 4
# Each is still worth this much, or one event could make a component that overlaps others very wide.
LEAST_WORTH = 0.2
# In all they are granted no more than this, since a large group's overlapping shapes stay in doubt.
MOST_GRANTED_UNITS = 60
# A lone unit tells next to nothing of its component's spread.
LEAST_EFFECTIVE_UNITS = 0.2
# The most, in events, by which a component is drawn toward the others.
DRAW = 4.0
# An event is no surprise in a unit that the group's rate expects this many of.
ORDINARY_EVENTS = 0.3
# A component where the group's rate would give no event loses the gain of this many events.
ISOLATION_EVENTS = 3.5
# The events granted to a component that saw none: next to none for estimates, and Jeffreys' half
# with a margin for intervals and risks.
HALDANE = 1e-7
JEFFREYS = 0.55
# For intervals, no shape is below that in a group of this many units. The floor falls as 1 / units.
FEW_UNITS = 2
# Other units without an event may differ, so their size is divided by up to this. It is halfway
# there at this many units.
MOST_DISCOUNT = 8
HALF_DISCOUNT_UNITS = 20
# With no other unit to go by, this share of its own size counts.
LONE_SIZE_SHARE = 0.02
# The weight of the very wide component: too small to move any estimate that the others explain.
TRACE = 1e-7
# In many trials its counts vary enough to widen a range even so. It weighs less once their variance
# is this many times a usual count's.
TRACE_INFLATION = 1e5
