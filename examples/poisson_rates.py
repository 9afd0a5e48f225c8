"""The paper's first application, on your file: Poisson rates, scored on a later period."""

from _user_file import command_line, read_table, run, show

import polars_neb as neb

METHODS = ("auto", "neb_paper", "npmle", "bgr", "tweedie", "tweedie_gauss")


def main() -> None:
    given = command_line(__doc__).parse_args()
    candidates = {method: {"method": method} for method in METHODS}
    show(neb.compare(read_table(given), given.count, candidates, later=given.later, by=given.by))


if __name__ == "__main__":
    run(main)
