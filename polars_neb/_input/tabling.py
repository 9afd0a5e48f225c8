"""The whole part of a log as a table that a user could have given, for scoring forecasts on."""

import polars as pl

from polars_neb._input import checking, kinds
from polars_neb._input.groups import number_groups
from polars_neb._input.logs import read_log, to_fit
from polars_neb._input.reader import Reader
from polars_neb._input.records import usable
from polars_neb._input.watermark import Until


def whole_table(rows: pl.DataFrame, reader: Reader, until: Until = None) -> pl.DataFrame:
    """From unchecked rows with internal names. With `every` it has a row per unit and period.

    y, s and w are all there, as doubles. A column that the options do not name is the unit's last.
    """
    options = reader.options
    keys = rows.select(options.key_names)
    log = reader.check(rows, stamped=True).hstack(keys.get_columns())
    log = log.with_columns(group=number_groups(keys)[0] if options.by else 0)
    reader, log = read_log(reader, usable(log, reader)[0], until)
    table = checking.as_doubles(to_fit(log, reader), options.size)
    times = table["stamp"]
    if options.every:
        times = options.every.as_given(table["clock"], reader.kinds["clock"], times.dtype)
    covariates = (
        kinds.as_given(table[name], reader.kinds[name]).alias(name)
        for name in options.given_covariate_names
    )
    return table.with_columns(*covariates, clock=times)
