"""A code for "unknown", such as 9999, that recurs among the counts.

A few such rows are gross errors. More are refused, since each one's own unit would believe it.

Whatever its rate, a count scatters by about its root, so real counts do not pile up on one number:

    it is a code if  its rows > 3 × copies + 2 × the rows near it

Near is within three standard deviations. `copies` is how often the table repeats a row: the
fewest rows that any other high count has. A cap piles counts up too, but they crowd up to it and
stop. So if next to none is higher, the counts on its approach must also be few.
"""

import math
from collections.abc import Iterator

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, as_floats
from polars_neb._input.options import Options
from polars_neb._input.reader import Reader, RowBatches

#: All nines, or the most that an integer type holds. Other numbers pile up for real reasons, as
#: packs of 100 do, and nothing in the counts tells those from a code.
CODES = (*(10**digits - 1 for digits in range(2, 13)), *(2**n - 1 for n in (8, 15, 16, 31, 32)))
#: So many may be equal by chance, and are left to the rule for gross errors.
FEW_ROWS = 3
_TIMES_NEAR = 2
# A cap's approaches: from this share of it upward, with the most capped rows for each row there.
# A power law of index α has 1 / (share^-α - 1), so these let pass α over 0.37 and over 0.16. The
# wide one serves where few rows are capped, and the narrow one where most are.
_APPROACHES = ((1 / 3, 2), (2 / 3, 15))
# It is no cap if the higher rows number more than this share of those on the narrow approach.
_OVERFLOW = 0.05
_STANDARD_DEVIATIONS = 3
# Surveys use the numbers just under a code for other non-answers, so those count for neither side.
_SIBLINGS = 2
# No lower count is near a code.
_LEAST_HIGH = math.floor(min(CODES) * _APPROACHES[0][0])
# Counts are tallied to so many significant bits, which bounds a tally's length.
_BITS = 16

_IS_A_CODE = f"y IN ({', '.join(f'{code}.0' for code in CODES)})"
_STEP = f"POW(2.0, FLOOR(LN(y) / {math.log(2)!r}) - {_BITS - 1})"
#: SQL for the count under which a row of doubles is tallied.
TALLIED_AS = (
    f"CASE WHEN y < {_LEAST_HIGH} THEN 0.0 WHEN y < {2**_BITS} OR {_IS_A_CODE} THEN y "
    f"ELSE FLOOR(y / {_STEP}) * {_STEP} END"
)
#: By name: SQL whose sum over the rows must pass `FEW_ROWS` if that code is to be refused.
EXCESSES = {
    f"excess_{code}": f"CASE WHEN y = {code} THEN 1 "
    f"WHEN y IN ({code - _SIBLINGS - 1}, {code + 1}) THEN -{_TIMES_NEAR} ELSE 0 END"
    for code in CODES
}


def may_hold_codes(options: Options) -> bool:
    """A prior that is given whole learns nothing from the other rows."""
    prior = options.prior
    return prior is None or prior.mean is None or prior.strength is None


def check_codes(rows: pl.DataFrame, reader: Reader) -> None:
    """From cleaned rows, or from a tally with its weights w."""
    if may_hold_codes(reader.options) and (rows["y"] >= min(CODES)).any():
        _check_tally(_tally(rows, reader.options), reader)


def _tally(rows: pl.DataFrame, options: Options) -> pl.DataFrame:
    """The counts y, and their rows w. All low counts are listed as 0."""
    rows = rows.select(name for name in ("y", "s", "w") if name in rows.columns)
    is_counted = rows["y"] >= 0
    is_weighted = "w" in rows.columns
    total = rows["w"].filter(is_counted).sum() if is_weighted else is_counted.sum()
    high = rows.filter(pl.col("y") >= _LEAST_HIGH)
    count = high["y"].cast(pl.Int64).to_numpy()
    weight = high["w"].to_numpy() if is_weighted else np.ones(len(count))
    if options.spec.family.sizing.caps_count:  # all of 999 trials is no surprise, so it is 1,000
        size = high["s"].to_numpy() if "s" in rows.columns else options.size
        count = count + (count == size) * (count % 2)
    exact = np.bincount(np.minimum(count, 2**_BITS), weight, 1)[: 2**_BITS].astype(float)
    exact[0] = float(total) - weight.sum()
    seen, is_large = np.flatnonzero(exact), count >= 2**_BITS
    large = pl.DataFrame({"y": as_floats(count[is_large]), "w": weight[is_large]})
    return _merged(
        pl.DataFrame({"y": as_floats(seen), "w": exact[seen]}),
        large.with_columns(y=pl.sql_expr(TALLIED_AS)),
    )


def _merged(*tallies: pl.DataFrame) -> pl.DataFrame:
    return pl.concat(tallies).group_by("y").sum()


class RunningTally:
    """Tallies a stream while it is first read for another purpose."""

    def __init__(self, cleaned: RowBatches, reader: Reader) -> None:
        self._cleaned = cleaned
        self._reader = reader
        self._tallied = pl.DataFrame(schema={"y": pl.Float64, "w": pl.Float64})
        self._is_done = not may_hold_codes(reader.options)

    def batches(self) -> Iterator[pl.DataFrame]:
        for batch in self._cleaned():
            if not self._is_done:
                self._tallied = _merged(self._tallied, _tally(batch, self._reader.options))
            yield batch
        self._is_done = True

    def check(self) -> None:
        _check_tally(self._tallied, self._reader)


def _check_tally(tallied: pl.DataFrame, reader: Reader) -> None:
    tallied = tallied.filter(pl.col("w") > 0)
    count, rows = (as_floats(tallied[name].to_numpy()) for name in ("y", "w"))
    is_plain = ~np.isin(count, np.subtract.outer(CODES, np.arange(_SIBLINGS + 1)))
    for code in sorted(CODES, reverse=True):
        repeats = rows[count == code].sum()
        if repeats > FEW_ROWS and repeats > _most_by_chance(code, count[is_plain], rows[is_plain]):
            label = reader.labels["y"]
            raise ValueError(
                f"column {label!r} is exactly {code} in {repeats:,.0f} rows, and seldom near it. "
                'Real counts scatter, so this looks like a code for "unknown", which would spoil '
                f"every rate. Make it null, as in pl.col({label!r}).replace({code}, None). If it "
                f"is a real count or a cap, replace it by {code + 1}"
            )


def _most_by_chance(code: int, count: Floats, rows: Floats) -> float:
    """The most rows that may equal the code, beside these other counts and their rows."""
    on_approach = [rows[count >= share * code] for share, _ in _APPROACHES]
    high, closest = on_approach
    few = FEW_ROWS * (max(high.min(), 1) if len(high) else 1)
    near = rows[np.abs(count - code) <= _STANDARD_DEVIATIONS * math.sqrt(code)].sum()
    if rows[count > code].sum() > _OVERFLOW * closest.sum():
        return float(few + _TIMES_NEAR * near)
    if 2 * high.sum() >= rows.sum():  # it is not far above the usual count
        return math.inf
    capped = (each.sum() * most for each, (_, most) in zip(on_approach, _APPROACHES, strict=True))
    return float(few + max(capped))
