import polars as pl


def answers(model, rows):
    """A log's days between these rows were zeros when the answers were saved, so that is said."""
    scored = rows
    if "every=" in repr(model):
        days = model.future(20).filter(shop=0).with_columns(orders=0)
        day = pl.col("stamp").dt.date()
        skipped = days.filter(day < rows["date"].max(), ~day.is_in(rows["date"].implode()))
        scored = pl.concat([rows, skipped], how="diagonal_relaxed")
    found = model.posterior(model.transform(scored, name="estimate"), name="belief")
    return model.predict(found[: rows.height], name="predicted").drop(rows.columns)
