"""`lift`: each arm against the control."""

from dataclasses import replace
from typing import Literal

import polars as pl

from polars_neb._api.gateway import by_group
from polars_neb._core.arrays import Ints
from polars_neb._input import options as opt
from polars_neb._input.checking import expression
from polars_neb._input.groups import number_groups
from polars_neb._input.options import Column
from polars_neb._input.reader import Reader
from polars_neb._input.records import usable
from polars_neb._pipeline.asking import as_column
from polars_neb._pipeline.comparing import lifts, numbered_arms
from polars_neb._questions.lift.ratios import FIELDS

_FAMILIES = Literal["poisson", "binomial"]
_DTYPE = pl.Struct(dict.fromkeys(FIELDS, pl.Float64))


def lift(
    column: Column,
    family: Literal["poisson", "binomial"] = "poisson",
    *,
    arm: Column,
    control: object,
    unit: opt.By = None,
    strata: opt.By = None,
    level: float = 0.9,
    above: float | Column = 1.0,
    exposure: float | Column | None = None,
    trials: float | Column | None = None,
    weights: Column | None = None,
    by: opt.By = None,
    on_invalid: opt.OnInvalid = "raise",
) -> pl.Expr:
    """Each arm's rate over the control's in the same unit, shrunk toward the other units' ratios.

    A struct of `ratio`; `lower` and `upper`, which hold the true ratio with probability `level`;
    and `above`, the probability that the true ratio exceeds that argument. It is null in a
    control row, and in a unit with no control.

    Parameters
    ----------
    arm
        Which variant or period each row belongs to.
    control
        The value of `arm` that the others are compared with.
    unit
        The segment, shop or test within which arms are compared. Without it, each group is one
        comparison and gets about its classical interval. Several rows of an arm are independent
        clusters, such as users, whose scatter widens the interval.
    strata
        Columns, such as the day. Arms are compared within each stratum, so that what its rows
        share cancels, even if the arms' shares of the traffic change.

    The other parameters are those of `posterior`.

    Examples
    --------
    >>> import polars as pl
    >>> import polars_neb as neb
    >>> test = pl.DataFrame({"variant": ["A", "B"], "clicks": [400, 480], "views": [9000, 9000]})
    >>> asked = neb.lift("clicks", "binomial", trials="views", arm="variant", control="A")
    >>> test.select(asked).unnest("clicks").select(pl.all().round(1)).row(1, named=True)
    {'ratio': 1.2, 'lower': 1.1, 'upper': 1.3, 'above': 1.0}
    """
    opt.check_choice("family", family, _FAMILIES)
    options = replace(opt.parse(locals()), borrows_keys=False)
    level = opt.check_level(level)
    if not isinstance(arm, str | pl.Expr):
        raise TypeError(f"arm takes one column name or expression, not {arm!r}")
    if control is None or isinstance(control, pl.Expr | list | tuple):
        raise TypeError(
            f'control takes one value of the arm, such as "A" or False, not {control!r}. '
            'If it differs by unit, mark it in a column, and pass arm="is_control", control=True'
        )
    threshold = opt.check_above(1.0 if above is None else above)
    inputs = {
        "arm": arm,
        "threshold": pl.lit(threshold) if isinstance(threshold, float) else threshold,
    }
    if strata_sources := opt.check_columns("strata", strata):
        # Each may select several columns, and several may have one name.
        parts = {
            f"s{index}": pl.struct(expression(each)) for index, each in enumerate(strata_sources)
        }
        inputs["stratum"] = pl.struct(part.alias(name) for name, part in parts.items())

    def answer(rows: pl.DataFrame, reader: Reader, group: Ints, n_groups: int) -> pl.Series:
        number, control_number = numbered_arms(rows["arm"], control, reader.labels["arm"])
        has_no_key = pl.any_horizontal(pl.col("arm", *reader.options.unit_names).is_null())
        count = pl.when(~has_no_key).then("y")
        stratum = _numbered_strata(rows["stratum"]) if strata_sources else 0
        numbered = reader.check(rows).with_columns(
            y=count, group=group, arm=number, stratum=stratum
        )
        cleaned, kept = usable(numbered, reader)
        values = lifts(cleaned, reader, control_number, level)
        return as_column(_DTYPE, values, kept)

    return by_group(column, options, inputs, _DTYPE, answer)


def _numbered_strata(strata: pl.Series) -> Ints:
    """From a struct of structs. A null is a stratum of its own."""
    columns = [column for part in strata.struct.unnest() for column in part.struct.unnest()]
    return number_groups(pl.DataFrame({f"s{index}": each for index, each in enumerate(columns)}))[0]
