"""The latent classes' parameters. A class is a shape h of prior, moved to a level l:

    prior(point | h, l) = shape_h(point - l)

The points are a grid of narrow conjugate components, evenly spaced on the link scale. Levels,
shifts and standard deviations are in steps of that grid.
"""

from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, Ints, sums_by
from polars_neb._core.softmax import normalise_logs

POINTS = 80
LEVELS = np.arange(POINTS)
SHIFTS = np.arange(1 - POINTS, POINTS)
#: Levels by shifts: the grid point. What falls off the grid is put at its ends.
POINT_AT = np.clip(LEVELS[:, None] + SHIFTS, 0, POINTS - 1)
# A lighter class is dropped.
_LEAST_CLASS_WEIGHT = 1e-6
# EM could not bring back a shift that had no weight.
_LEAST_SHAPE_WEIGHT = 1e-12


class Classes(NamedTuple):
    """The classes that have weight."""

    #: Grid points by classes.
    priors: Floats
    #: By class.
    weight: Floats
    shape: Ints
    level: Ints


class Parameters(NamedTuple):
    #: Shapes by shifts.
    shapes: Floats
    #: Shapes by levels.
    class_weight: Floats

    def normalised(self) -> "Parameters":
        shapes = self.shapes / self.shapes.sum(axis=1, keepdims=True)
        class_weight = self.class_weight / self.class_weight.sum()
        return Parameters(np.maximum(shapes, _LEAST_SHAPE_WEIGHT), class_weight)

    def toward(self, other: "Parameters", share: float) -> "Parameters":
        """The weighted average that gives the other this share."""
        pairs = zip(self, other, strict=True)
        return Parameters(*((1 - share) * own + share * others for own, others in pairs))

    def classes(self) -> Classes:
        shape, level = np.nonzero(self.class_weight > _LEAST_CLASS_WEIGHT)
        n_classes = len(level)
        entry = POINT_AT[level] * n_classes + np.arange(n_classes)[:, None]
        priors = sums_by(entry.ravel(), self.shapes[shape].ravel(), POINTS * n_classes)
        return Classes(priors.reshape(POINTS, -1), self.class_weight[shape, level], shape, level)


def normal_weights(points: Ints, mean: Floats | Ints | float, sd: Floats | float) -> Floats:
    """Normal densities on the points, scaled to sum to 1, with a row for each mean and sd."""
    z_score = (points - np.reshape(mean, (-1, 1))) / np.reshape(sd, (-1, 1))
    return normalise_logs(-(z_score**2) / 2, axis=1)[0]


def smoothed(class_weight: Floats, sd: Floats | float) -> Floats:
    """Each level's weight spread by a normal kernel, whose sd may differ by level."""
    return np.asarray(class_weight @ normal_weights(LEVELS, LEVELS, sd))
