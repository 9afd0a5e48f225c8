"""Floors and ceilings that the families share, which keep their formulas finite."""

#: A chance of 1 has no odds.
LEAST_COMPLEMENT = 1e-16
#: A moment that diverges is divided by this, and not by 0.
LEAST_DIVISOR = 1e-200
#: Of a very wide component.
LEAST_SHAPE = 1e-6
#: In events: added to a count's variance, so that a rate near 0 still has some noise.
LEAST_NOISE = 0.1
#: In events: what a link takes a count of 0 to be, unless it is told otherwise.
FEW_EVENTS = 0.1
#: Of a component, on the link scale.
FARTHEST_LOCATION = 80
