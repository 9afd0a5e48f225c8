"""The paper's second application, on your file: the odds that an item is shared in an interval.

Each count is the number of intervals, out of 8, with a share.
"""

from _user_file import command_line, read_table, run, show

import polars_neb as neb

METHODS = ("auto", "neb_paper", "npmle", "tweedie", "tweedie_gauss")


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--intervals", type=int, default=8, help="in each period (default: 8)")
    given = parser.parse_args()
    candidates = {method: {"method": method} for method in METHODS}
    odds = {"family": "binomial", "trials": given.intervals, "target": "natural", "by": given.by}
    show(neb.compare(read_table(given), given.count, candidates, later=given.later, **odds))


if __name__ == "__main__":
    run(main)
