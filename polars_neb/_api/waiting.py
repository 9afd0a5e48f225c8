"""The rows that wait in a model, as they join the rows of an update."""

import polars as pl

from polars_neb._input.groups import comparable_keys, stacked
from polars_neb._storage.contents import Contents


def before(model: Contents, rows: pl.DataFrame) -> pl.DataFrame:
    """The model's waiting rows, and then these unchecked ones."""
    if model.waiting is None:
        return rows
    options = model.options
    keys = [key.gather(model.waiting["group"]) for key in model.keys.get_columns()]
    held = model.waiting.drop("group").hstack(keys)
    # This raises for keys that cannot be the same ones, which stacking would convert.
    comparable_keys(held.select(*options.key_names, *options.unit_names), rows.schema, model.labels)
    if ("w" in held.columns) != ("w" in rows.columns):
        held, rows = (
            each if "w" in each.columns else each.with_columns(w=1.0) for each in (held, rows)
        )
    return stacked(held, rows)
