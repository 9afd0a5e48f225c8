"""The paper's second application, on your file: the odds that an item is shared in an interval.

Each count is the number of intervals, out of 8, with a share. The later period's odds stand in
for the true ones, with half a success and half a failure added to keep them finite.
"""

import polars as pl
from _comparison import command_line, print_ratios, read_table, run

import polars_neb as neb

METHODS = ("neb_paper", "auto", "npmle", "tweedie", "tweedie_gauss")


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--intervals", type=int, default=8, help="in each period (default: 8)")
    arguments = parser.parse_args()
    frame = read_table(arguments, {"y": arguments.count, "later": arguments.later})
    if not frame["later"].is_between(0, arguments.intervals).all():
        raise ValueError(f"column {arguments.later!r} must lie in 0 to {arguments.intervals}")

    def raw_odds(column: str) -> pl.Expr:
        return (pl.col(column) + 0.5) / (arguments.intervals - pl.col(column) + 0.5)

    count = pl.col("y").alias(arguments.count)  # so that an error names the user's column
    options = {"family": "binomial", "trials": arguments.intervals, "target": "natural"}
    print_ratios(
        frame.with_columns(truth=raw_odds("later")),
        {
            loss: {x: neb.shrink(count, loss=loss, method=x, **options) for x in METHODS}
            | {"raw": raw_odds("y")}
            for loss in ("squared", "scaled")
        },
    )


if __name__ == "__main__":
    run(main)
