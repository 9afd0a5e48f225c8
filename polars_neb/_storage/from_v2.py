"""Formats 1 and 2 as today's stages. docs/model-format.md lists the answers that this changes."""

import hashlib
import json
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Ints, offsets_of
from polars_neb._families.base import BorrowingFamily
from polars_neb._input.options import Options
from polars_neb._mixtures.histograms import Histograms
from polars_neb._mixtures.prior import MixturePrior, PriorStore, shift_prior, widen_prior
from polars_neb._stages.base import Lists, Saved, Use, floats
from polars_neb._stages.covariates.regression import Regression
from polars_neb._stages.covariates.stage import Effects
from polars_neb._stages.covariates.terms import Term
from polars_neb._stages.loop import Fitted, Report, by_default
from polars_neb._stages.overdispersion import Overdispersion
from polars_neb._stages.prior.fit import Priors, with_totals
from polars_neb._stages.prior.stage import LearnedPrior
from polars_neb._stages.units import Units
from polars_neb._storage.correction import Correction, Corrections
from polars_neb._storage.table import columns_of

_SEALED_IN_1 = ("count", "size", "units", "estimate", "prior_weight", "prior_a", "prior_b")
_Old = dict[str, Any]


def checksum_of_version_1(frame: pl.DataFrame) -> str:
    columns = columns_of(frame)
    flat = np.concatenate([columns[name].values for name in _SEALED_IN_1])
    return hashlib.sha256(flat.astype("<f8").tobytes()).hexdigest()


def migrate(frame: pl.DataFrame, options: Options, shared_text: str | None) -> Fitted:
    """`frame` has a row per group."""
    shared = _unpack(shared_text or "{}", {})
    with np.errstate(all="ignore"):
        fitted = _plain(frame, options, shared)
        if options.unit:
            fitted = fitted.with_stage(_units(options.spec.family.borrowing, frame))
        if options.covariates or "row_rule" in frame.columns:
            fitted = _with_row_rules(fitted, frame, options, shared.get("row_rule"))
    return fitted


def _unpack(text: str, same: _Old) -> Any:
    def build(entry: _Old) -> Any:
        return (
            same[entry["same"]]
            if "same" in entry
            else floats(entry["array"])
            if "array" in entry
            else entry
        )

    return json.loads(text, object_hook=build)


def _plain(frame: pl.DataFrame, options: Options, shared: _Old) -> Fitted:
    groups = columns_of(frame)
    old = shared.get("types")
    family = options.spec.family
    cells = Histograms(
        offsets_of(groups["count"].lengths), *(groups[name].values for name in _SEALED_IN_1[:3])
    )
    pooled = groups["method"] == "pooled"
    classes = None
    if old and "responsibility" in groups:
        classes = {
            "scale": old["unit"],
            "components": [old["a"], old["b"]],
            "interval_components": [old["cautious_a"], old["cautious_b"]],
            "interval_runs": range(len(old["priors"])),
            "priors": old["priors"],
            "class_weight": old["chance"],
            "level": old["level"],
            "outlier_bounds": old["fence"],
            "single_trials": False,
            "converged": True,
        }
        pooled = groups["responsibility"].lengths > 0
    has_one_trial = (cells.common_size == 1) & family.sizing.caps_count
    groups |= {
        "scale": np.where(pooled, old["unit"] if old else 1, cells.scale(family)),
        "table_size": np.where(pooled, np.nan, cells.common_size),
        "single_trials": has_one_trial & ~pooled & (not options.pool),
        "totals": Lists.of(np.zeros((frame.height, 3))),
    }
    priors = with_totals(Priors.read(Saved(groups, classes), options.spec))
    report = Report(cells.sum(cells.units), groups["risk"], groups["raw_risk"])
    return Fitted.of(LearnedPrior(priors), report=report)


def _units(family: BorrowingFamily, frame: pl.DataFrame) -> Units:
    lists = columns_of(frame).get("overdispersion")
    linear, quadratic, excess, mean, concentration = (
        lists.table(5) if lists else np.zeros((frame.height, 5))
    ).T
    mean = np.where(excess > 0, mean, 0.5)
    if family.sizing.caps_count:  # these were shares of 1 / concentration
        linear = linear / (1 + quadratic) ** 2
        quadratic = quadratic / (1 + quadratic)
    return Units(
        Overdispersion(
            linear, quadratic, excess, mean, _variance(family, mean, np.maximum(concentration, 0.3))
        ),
        None,
    )


def _variance(family: BorrowingFamily, mean: Any, concentration: Any) -> Any:
    return 1 / family.curvature(family.location(np.asarray(mean)), concentration)


def _with_row_rules(
    fitted: Fitted, frame: pl.DataFrame, options: Options, common: _Old | None
) -> Fitted:
    family = options.spec.family.borrowing
    priors = fitted.priors
    n = frame.height
    same = {"row_rule": common, "regression": common["regression"]} if common else {}
    unpack = cache(lambda text: _unpack(text, same))
    texts = frame["row_rule"].to_list() if "row_rule" in frame.columns else [None] * n
    rules = [text and unpack(text) for text in texts]
    varies = options.spec.method != "mixture"
    effects = Effects(
        _regression(family, common, varies) if common else None,
        [None] * n,
        np.empty((n, 2, 0)),
        ["ok"] * n,
    )
    corrections = Corrections(None, [None] * n, [None] * n)
    if options.covariates:  # the groups that keep their plain priors need those for intervals too
        wide = by_default(fitted, family).priors.stores["intervals"]
        priors = replace(priors, stores=priors.stores | {"intervals": wide})
    pieces: dict[Use, list[tuple[Ints, MixturePrior]]] = {"estimates": [], "intervals": []}
    scale = priors.scale.copy()
    moved = np.zeros(n, dtype=bool)
    borrowed = priors.pooling.borrowed.copy() if priors.pooling else np.zeros(n)
    for group, rule in enumerate(rules):
        if not rule:
            if common:  # too odd to have shared the effects
                effects.own[group] = replace(_regression(family, common, False), shift=0.0)
            continue
        plain_mean = family.to_mean(priors.prior_mean[group : group + 1])
        regression = _regression(family, rule, varies)
        corrections.own[group] = _correction(family, rule, regression, plain_mean)
        if not rule["prior"]:
            continue
        effects.own[group] = None if rule is common else regression
        level, fit_variance, unknown = frame["level"][group]
        if regression.group_variance:
            borrowed[group] = min((fit_variance + unknown) / regression.group_variance, 1)
        if regression.shift > 0.5:
            moved[group] = True
            scale[group] = rule["regression"]["unit"]
            gap = (
                family.location(plain_mean * scale[group]) - rule["regression"]["intercept"] - level
            )
            for use, wider in zip(pieces, (unknown, unknown + fit_variance), strict=True):
                prior = _prior(
                    family,
                    rule,
                    regression,
                    use,
                    level + (1 - regression.shift) * np.nan_to_num(gap),
                )
                pieces[use].append(
                    (np.array([group]), widen_prior(family, prior, np.expm1(min(wider, 3))))
                )
    if not options.covariates:
        return fitted.with_stage(corrections)
    stores = {use: _replaced(priors.stores[use], moved, each) for use, each in pieces.items()}
    pooling = priors.pooling and replace(priors.pooling.without(moved), borrowed=borrowed)
    priors = with_totals(replace(priors, stores=stores, scale=scale, pooling=pooling))
    return fitted.with_priors(priors).with_stage(effects).with_stage(corrections)


def _plain_share(rule: _Old) -> float:
    """How far a rule's start was the covariate-free one."""
    return float(rule["correction"]["plain_share"]) if rule["correction"] else 0.0


def _regression(family: BorrowingFamily, rule: _Old, varies: bool) -> Regression:
    old = rule["regression"]
    shift = 1 - _plain_share(rule)
    base = family.inverse_link(np.array(old["intercept"]))
    axes = [
        Term(each["covariate"], each["levels"], each["knots"], each["place"])
        for each in old["axes"]
    ]
    curves = max(sum(axis.is_curve for axis in axes), 1)
    contrast_variances = [
        np.full(axis.slots, old["doubt"] / curves)
        if axis.is_curve
        else np.append(fit_variance[:-1], 0)
        for axis, fit_variance in zip(axes, old["doubts"], strict=True)
    ]
    unknown = floats(
        [
            0 if axis.is_curve else fit_variance[-1]
            for axis, fit_variance in zip(axes, old["doubts"], strict=True)
        ]
    )
    spreads = (
        [-table for table in rule["varied"]["spread"]]
        if varies and rule["varied"] and shift > 0.5
        else []
    )
    least = float(sum(np.quantile(table, 0.1) for table in spreads))
    variance = float(_variance(family, base, old["concentration"]))
    if spreads:  # that of the varied prior's components, which the spreads scaled
        weight = rule["varied"]["weight"][1:]
        (a, b) = rule["varied"]["shapes"][0, :, 1:]
        variance = float(
            weight @ (1 / family.curvature(np.log(a / b), family.information(a, a + b)))
        )
    return Regression(
        float(base / old["unit"]),
        variance,
        axes,
        old["effects"],
        contrast_variances,
        contrast_variances,
        contrast_variances,
        unknown,
        1.0,
        [False] * len(axes),
        [],
        spreads,
        least,
        shift,
        group_variance=old["group_variance"],
    )


def _prior(
    family: BorrowingFamily, rule: _Old, regression: Regression, use: Use, level: Floats
) -> MixturePrior:
    old = rule["varied" if regression.spreads else "prior"]
    a, b = old["shapes"][int(use == "intervals")] * np.exp(-regression.least_spread)
    prior = MixturePrior.of(old["weight"][None], a[None], b[None])
    return shift_prior(family, prior, level + rule["regression"]["intercept"] - old["intercept"])


def _correction(
    family: BorrowingFamily, rule: _Old, regression: Regression, plain_mean: Floats
) -> Correction | None:
    old = rule["correction"]
    share = _plain_share(rule)
    intercept = np.array(rule["regression"]["intercept"])
    if not (old and old["blocks"]):
        return None
    # A concentration was stated at the intercept, and scaled to keep a prior as wide elsewhere.
    location = (
        family.location(plain_mean * rule["regression"]["unit"]) if not rule["prior"] else intercept
    )
    factor = np.clip(
        family.curvature(intercept, np.ones(1)) / family.curvature(location, np.ones(1)), 1e-3, 1e3
    )
    plain = 1 / family.curvature(location, old["plain_concentration"] * factor).item()
    own = regression.variance * np.exp(regression.least_spread)
    return Correction(float(share * plain + (1 - share) * own), old["blocks"], old["weights"])


def _replaced(
    store: PriorStore, moved: np.typing.NDArray[np.bool_], pieces: list[tuple[Ints, MixturePrior]]
) -> PriorStore:
    kept = np.flatnonzero(~moved)
    laid = [
        (
            kept[at],
            MixturePrior(*(each.transpose(2, 1, 0) for each in (prior.weight, prior.a, prior.b))),
        )
        for at, prior in store.per_row(kept)
    ]
    return PriorStore.gather(len(moved), laid + pieces)
