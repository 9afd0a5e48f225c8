"""The paper's first application, on your file: Poisson rates, scored on a later period.

As in the paper, the later count stands in for the true rate. Scaled loss divides by it, and so
leaves out units whose later count is 0.
"""

import polars as pl
from _comparison import command_line, print_ratios, read_table, run

import polars_neb as neb

METHODS = ("neb_paper", "auto", "npmle", "bgr", "tweedie", "tweedie_gauss")


def main() -> None:
    arguments = command_line(__doc__).parse_args()
    frame = read_table(arguments, {"y": arguments.count, "truth": arguments.later})
    count = pl.col("y").alias(arguments.count)  # so that an error names the user's column
    print_ratios(
        frame,
        {
            loss: {x: neb.shrink(count, loss=loss, method=x) for x in METHODS} | {"raw": count}
            for loss in ("squared", "scaled")
        },
    )


if __name__ == "__main__":
    run(main)
