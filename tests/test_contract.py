import polars as pl
import pytest

import polars_neb as neb
from tests.contract import Contract


def through_shrink(frame, column="y", **options):
    return frame.select(neb.shrink(column, **options)).to_series()


def through_posterior(frame, column="y", **options):
    belief = frame.select(neb.posterior(column, **options).alias("belief")).unnest("belief")
    assert belief.select(pl.all().is_finite().sum()).row(0) == (belief["mean"].count(),) * 4
    return belief["mean"]


def through_fit(frame, column="y", **options):
    model = neb.fit(frame, column, **options)
    # Diagnostics must work wherever estimates do.
    assert model.summary.filter(status="ok")["risk"].is_finite().fill_null(False).all()
    assert model.rules.to_series(-1).alias("estimate").is_finite().all()
    return model.transform(frame, name="estimate")["estimate"]


@pytest.fixture(params=["shrink", "posterior", "fit", "transform"])
def door(request, tmp_path):
    def through_a_file(frame, column="y", on_invalid="raise", **options):
        """Fits leniently, so that it is `transform` that meets the bad rows."""
        try:
            model = neb.fit(frame.lazy(), column, on_invalid=on_invalid, **options)
        except neb.InvalidCountError:
            model = neb.fit(frame[2:], column, **options)
        model.save(tmp_path / "model.parquet")
        scored = neb.load(tmp_path / "model.parquet").transform(frame.lazy(), name="estimate")
        return scored.collect(engine="in-memory")["estimate"]

    doors = {"shrink": through_shrink, "posterior": through_posterior, "fit": through_fit}
    return doors.get(request.param, through_a_file)


class TestPolars(Contract):
    pass
