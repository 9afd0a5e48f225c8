"""What makes a row invalid, and which cell it falls in. Polars and Spark run this same SQL.

The columns are y (count), s (size) and w (weight), with NaN already turned to null.
"""

import math
import re
from typing import Any, NamedTuple

from polars_neb._input.options import Options

_LARGEST_COUNT = 2**53
_NEGATIVE = "is negative"
_FRACTIONAL = "is not a whole number"
_UNTIMED = "gives its events no period"
#: What cleaning puts in y for an invalid row. A row with a null anywhere gets a null.
INVALID = -1

#: Counts below this keep cells of their own when a group is binned.
EXACT_COUNTS = 16
_BINS_PER_LOG_SIZE = 8
_BINS_PER_SD = 4
#: Applies to a group's `least` and `most` size and its number of `units`.
IS_BINNED = "least < most AND units > 4096"
#: Whether a cleaned row has a part in the fit.
IS_INFORMATIVE = "y >= 0 AND s > 0 AND w > 0"


class Fault(NamedTuple):
    column: str
    condition: str
    reason: str


def faults(options: Options) -> list[Fault]:
    family, inputs = options.spec.family, options.inputs
    size = "s" if "s" in inputs else _literal(options.size)
    found = _whole_number("y")
    if "s" in inputs:
        found += _whole_number("s") if family.sizing.caps_count else _amount("s")
    if "w" in inputs:
        found += _amount("w")
    for name in options.prior_inputs:
        found += _amount(name)
    if "centre" in inputs and family.sizing.caps_count:
        found.append(Fault("centre", "centre > 1", "is a chance above 1"))
    if family.sizing.caps_count:
        found.append(Fault("y", f"y > {size}", "is above the number of trials"))
    elif family.sizing.rescales and ("s" in inputs or options.size == 0):
        found.append(Fault("y", f"y > 0 AND {size} = 0", "counts events in zero exposure"))
    if options.every:  # left out in silence, it would make its period look quiet
        found.append(Fault("clock", "clock IS NULL AND y > 0", _UNTIMED))
    if family.lowest > 0:
        found.append(Fault("y", f"y < {family.lowest:.0f}", "is below the family's support"))
    if family.highest < _LARGEST_COUNT:
        found.append(Fault("y", f"y > {family.highest:.0f}", "is above the family's support"))
    return found


def _literal(number: float) -> str:
    return f"CAST('{number!r}' AS DOUBLE)"


def _whole_number(column: str) -> list[Fault]:
    return [
        Fault(column, f"{column} < 0", _NEGATIVE),
        Fault(column, f"{column} > {_LARGEST_COUNT}", "is infinite or above the limit of 2^53"),
        Fault(column, f"{column} <> FLOOR({column})", _FRACTIONAL),
    ]


def _amount(column: str) -> list[Fault]:
    return [
        Fault(column, f"{column} < 0", _NEGATIVE),
        Fault(column, f"{column} > {_literal(1e100)}", "is infinite or above the limit of 1e100"),
    ]


def first_fault(options: Options) -> str:
    """A row's position in `faults`, or null."""
    cases = " ".join(f"WHEN {fault.condition} THEN {i}" for i, fault in enumerate(faults(options)))
    return f"CASE {cases} ELSE NULL END"


def clean_count(options: Options, prefix: str = "") -> str:
    """`prefix` goes before every column's name."""
    invalid = " OR ".join(f"({fault.condition})" for fault in faults(options))
    missing = "".join(f" WHEN {column} IS NULL THEN NULL" for column in options.inputs)
    text = f"CASE WHEN {invalid} THEN {INVALID}{missing} ELSE y END"
    return re.sub(r"\b(y|s|w|clock|centre|strength)\b", rf"{prefix}\g<0>", text)


def describe_group(names: list[str], labels: dict[str, str], row: dict[str, Any]) -> str:
    """Some of a row's columns, under the user's names."""
    keys = {labels[name]: row[name] for name in names}
    return ", ".join(
        f"{name}={key!r}" if isinstance(key, str) else f"{name}={key}" for name, key in keys.items()
    )


def fault_message(
    options: Options, labels: dict[str, str], row: dict[str, Any], number: int, whole: bool = True
) -> str:
    """`row` holds its `fault`. `whole` says that `number` counts such rows in all of the data."""
    column, _, reason = faults(options)[row["fault"]]
    roles = {"y": "count", "w": "weight", "centre": "prior's mean", "strength": "prior's strength"}
    role = "time" if column == "clock" else roles.get(column, options.spec.family.sizing.option)
    value = "null" if row[column] is None else row[column]
    group = describe_group(options.key_names, labels, row)
    advice = 'Correct the data, or pass on_invalid="null" to leave such rows out.'
    if reason == _FRACTIONAL and math.isclose(row[column], round(row[column]), rel_tol=1e-6):
        advice = (
            "It is off by a rounding error, as when a rate is multiplied back; "
            f"round it first, as in pl.col({labels[column]!r}).round()."
        )
    elif column == "y" and reason == _NEGATIVE:
        advice += (
            " If such rows are returns, leaving them out estimates sales before returns; "
            "fit the returns as a count of their own."
        )
    elif column == "y" and reason == _FRACTIONAL:  # leaving these out would keep only the zeros
        advice = (
            "If it is a rate, pass the count of events instead, and what it was divided by as "
            'exposure= or trials=. For a few stray rows, on_invalid="null" leaves them out.'
        )
    return (
        f"column {labels[column]!r}: the {role} {value}{group and ' in group '}{group} "
        f"{reason} ({'' if whole else 'at least '}{number} row{'s' * (number > 1)} like this). "
        + advice
    )


def not_numeric_message(label: str, dtype: object, cast: str) -> str:
    return f"column {label!r} has dtype {dtype}, not a number; convert it first: {cast}"


def cell_keys(options: Options) -> tuple[str, str]:
    """A count key and a size key for a row of doubles, with `most` null unless it is binned.

    Bins are laid from the group's largest size, so that exposure's units do not matter. Larger
    counts are binned by their rate, on the scale where noise is constant.
    """
    size_bin = f"FLOOR(LN(s / most) * {_BINS_PER_LOG_SIZE} + 0.5)"
    root_size = f"SQRT(most * EXP({size_bin} / {_literal(_BINS_PER_LOG_SIZE)}))"
    rate, few_failures = "SQRT(y / s)", ""
    if options.spec.family.sizing.caps_count:
        rate = f"ASIN({rate})"
        few_failures = f"WHEN s - y < {EXACT_COUNTS} THEN -2 - {_eighths('s - y')}"
    rate_bin = f"{EXACT_COUNTS} + FLOOR({2 * _BINS_PER_SD} * {root_size} * {rate} + 0.377)"
    return (
        f"CASE WHEN most IS NULL THEN y WHEN y < {EXACT_COUNTS} THEN {_eighths('y')} "
        f"{few_failures} ELSE {rate_bin} END",
        f"CASE WHEN most IS NULL THEN s ELSE {size_bin} END",
    )


def _eighths(count: str) -> str:
    """Leaves a whole count alone. A bursty unit's count is fractional."""
    return f"CEIL(({count}) * 8) / 8"
