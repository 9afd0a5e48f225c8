"""The correction stage: learns what the priors' rule still misses, by Stein's risk estimate.

It adds its part last, to the estimates. A group whose units share one size, and have no covariates,
is corrected in its table instead, by the method `neb`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from polars_neb._core.arrays import Floats, Ints, Mask, spans
from polars_neb._core.threads import in_parallel, threads_for
from polars_neb._methods.interface import RuleSpec
from polars_neb._methods.solver import SolverError
from polars_neb._stages.correction.choice import Correction, Start, fit_correction
from polars_neb._stages.correction.features import Features
from polars_neb._stages.correction.trial import samples, starts_of, trial_of
from polars_neb._stages.effects.stage import Effects
from polars_neb._stages.prior.by_row import evidence
from polars_neb._stages.prior.state import Priors
from polars_neb._stages.rows import Rows, numbered, runs
from polars_neb._stages.saved import Kind, Saved
from polars_neb._stages.units.stage import Units

# In fewer units no correction stands out from the noise.
_LEAST_UNITS = 200
# On fewer units, a fit is all short calls.
_SHORT = 2000
_ROWS_AT_A_TIME = 16_384


@dataclass(frozen=True)
class Corrections:
    COLUMNS: ClassVar[dict[str, Kind]] = {"correction": "json", "correction_status": "text"}

    #: With `pool`: the one correction that all groups have, if any.
    shared: Correction | None
    #: By group.
    own: list[Correction | None]
    #: By group: None where none was looked for.
    status: list[str | None]

    @staticmethod
    def are_wanted(spec: RuleSpec, rows: Rows, pool: bool) -> bool:
        """With covariates the stage is the default. Without, it must be asked for by name."""
        if rows.stated or spec.method == "mixture":
            return False
        return rows.has_given_covariates or _is_named(spec, pool)

    @staticmethod
    def fit(
        priors: Priors,
        effects: Effects | None,
        units: Units | None,
        rows: Rows,
        pool: bool,
        shared: "Corrections | None",
    ) -> "Corrections":
        own: list[Correction | None] = [None] * priors.n_groups
        if pool and shared:
            outcome = shared.status[0] if shared.status else None
            return Corrections(shared.shared, own, [outcome] * priors.n_groups)
        wanted = (priors.method == "mixture") & _is_named(priors.spec, pool)
        if effects:
            wanted |= effects.number >= 0
        wanted &= _stein_holds(priors, units, rows, pool)
        each = rows.of_units()
        scope = np.where(wanted[each.group] & (each.weight > 0), each.group * (not pool), -1)
        parts = [at for at in runs(scope) if each.weight[at].sum() >= _LEAST_UNITS]

        status: list[str | None] = [None] * priors.n_groups
        if not parts:
            return Corrections(None, own, status)
        family = priors.spec.family.borrowing.on_means
        sample, scopes = samples(priors, each, parts)
        starts = starts_of(priors, sample)

        def fit(at: slice) -> tuple[Correction | None, str]:
            regression = effects.regression(sample.group[at.start]) if effects else None
            try:
                trial = trial_of(family, regression, sample.at(at), starts.at(at))
                return fit_correction(family, trial) if trial else None, "ok"
            except SolverError as error:
                return None, f"fallback: {error}"
            except np.linalg.LinAlgError:
                return None, "fallback: linear algebra failed"

        threads = threads_for(len(sample), len(scopes), _SHORT)
        fits = in_parallel(fit, scopes, threads=threads)
        for at, (correction, outcome) in zip(scopes, fits, strict=True):
            if pool:
                return Corrections(correction, own, [outcome] * priors.n_groups)
            own[sample.group[at.start]] = correction
            status[sample.group[at.start]] = outcome
        return Corrections(None, own, status)

    def apply(
        self, priors: Priors, effects: Effects | None, rows: Rows, estimate: Floats, mean: Floats
    ) -> Floats:
        """The corrected estimates. `mean` is the mean rate of each row's prior."""
        family = priors.spec.family.borrowing
        corrected = estimate.copy()

        def fill(at: Ints) -> None:
            some = rows.at(at)
            correction = self.own[some.group[0]] or self.shared
            regression = effects.regression(some.group[0]) if effects else None
            assert correction
            count, size = evidence(family, some)
            variance: Floats | float = correction.variance
            if some.predictor:
                size = family.moved(count, size, some.predictor.shift, some.predictor.base)[1]
                variance = variance + some.predictor.spread
            centre = family.shifted(mean[at], np.zeros(1))  # a chance is kept short of 1
            concentration = family.concentration_at(centre, variance)
            start = Start(family.to_mean(estimate[at]), centre, concentration)
            features = Features.of(regression, some)
            better = family.from_mean(correction.apply(family, start, size, features))
            # Without covariates there is nothing to correct where there is no evidence.
            usable = np.isfinite(better) & ((size > 0) | bool(regression))
            corrected[at[usable]] = better[usable]

        scopes = runs(self.number[rows.group])
        in_parallel(fill, [at[span] for at in scopes for span in spans(len(at), _ROWS_AT_A_TIME)])
        return corrected

    @cached_property
    def number(self) -> Ints:
        return numbered(self.shared, self.own)

    @property
    def exist(self) -> bool:
        return bool((self.number >= 0).any())

    def write(self) -> Saved:
        groups = {
            "correction": [each and each.write() for each in self.own],
            "correction_status": self.status,
        }
        return Saved(groups, self.shared and self.shared.write())

    @staticmethod
    def read(saved: Saved) -> "Corrections":
        own = [each and Correction.read(each) for each in saved.groups["correction"]]
        return Corrections(
            saved.shared and Correction.read(saved.shared),
            own,
            list(saved.groups["correction_status"]),
        )


def _is_named(spec: RuleSpec, pool: bool) -> bool:
    return spec.method == "neb" and "borrowing" in spec.family.offers and not pool


def _stein_holds(priors: Priors, units: Units | None, rows: Rows, pool: bool) -> Mask:
    """By group. Stein's identity needs each unit to be one count of the family, at one rate."""
    holds = ~priors.alike & (rows.when is None)
    if units:
        holds &= units.dispersion.excess == 0
    varying = np.bincount(rows.group[~rows.steady_covariates], minlength=rows.n_groups) > 0
    return np.asarray(holds & ~(varying.any() if pool else varying))
