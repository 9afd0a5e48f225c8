"""Fit once, apply anywhere: `fit`, `Model` and `load`."""

from typing import TYPE_CHECKING, Any, overload

import polars as pl

from polars_neb import _state, _storage
from polars_neb._families.power_series import PowerSeries
from polars_neb._files import File
from polars_neb._options import (
    Bandwidth,
    Bounds,
    By,
    Column,
    FamilyName,
    Loss,
    MethodName,
    OnInvalid,
    Target,
    Unseen,
    check_choice,
    parse,
)
from polars_neb._training import ArrowTable, as_polars, train
from polars_neb._transform import transform

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Model:
    """A rule for each group. Get one from `fit` or `load`."""

    def __init__(self, _fitted: _state.State, /) -> None:
        self._state = _fitted

    def __repr__(self) -> str:
        state = self._state
        family = state.options.settings.family.name
        return f"<Model of {state.labels['y']!r}: {family}, {state.n_groups} group(s)>"

    @property
    def summary(self) -> pl.DataFrame:
        """A row per group: keys, units, distinct_counts, method, bandwidth, risk, raw_risk, status.

        `risk` and `raw_risk` estimate the loss per unit with and without shrinking.
        """
        return _state.summary(self._state)

    @property
    def rules(self) -> pl.DataFrame:
        """The lookup table: keys, count, size (if it was a column) and estimate.

        It lists what the fit saw. `transform` also serves counts, sizes and groups that it did not.
        """
        return _state.lookup_table(self._state)

    @overload
    def transform(
        self, frame: pl.LazyFrame, *, name: str | None = ..., unseen: Unseen = ...
    ) -> pl.LazyFrame: ...

    @overload
    def transform(
        self, frame: pl.DataFrame | ArrowTable, *, name: str | None = ..., unseen: Unseen = ...
    ) -> pl.DataFrame: ...

    def transform(
        self, frame: Any, *, name: str | None = None, unseen: Unseen = "pooled"
    ) -> pl.DataFrame | pl.LazyFrame:
        """Add each row's estimate. A lazy frame stays lazy and can be streamed to a sink.

        Parameters
        ----------
        frame
            Needs the count, key and size columns of the fit.
        name
            The new column; by default the count's name with "_shrunk".
        unseen
            What a group that was not fitted gets: one rule fitted to all groups together,
            nulls, or a ValueError.
        """
        check_choice("unseen", unseen, Unseen)
        name = self._state.estimate_name if name is None else name
        return transform(self._state, as_polars(frame), name, unseen)

    def plot(self, *, max_groups: int = 8) -> "Figure":
        """Estimate against raw value for the largest groups, after an overview if there are more.

        Needs the `plot` extra.
        """
        if max_groups < 1:
            raise ValueError(f"max_groups must be 1 or more, not {max_groups!r}")
        from polars_neb._plot import draw

        return draw(self._state, max_groups)

    def save(self, path: File) -> None:
        """Write one Parquet file, to a local path or a binary file object.

        An existing path is replaced whole or not at all, and keeps its permissions.
        """
        _storage.save(self._state, path)


def load(path: File) -> Model:
    """Read what `Model.save` wrote. Raises ValueError if it is damaged, foreign or too new."""
    return Model(_storage.load(path))


def fit(
    frame: pl.DataFrame | pl.LazyFrame | ArrowTable,
    column: Column,
    family: FamilyName | PowerSeries = "poisson",
    loss: Loss = "squared",
    *,
    exposure: float | Column | None = None,
    trials: float | Column | None = None,
    size: float | None = None,
    weights: Column | None = None,
    by: By = None,
    target: Target = "mean",
    method: MethodName = "auto",
    bandwidth: Bandwidth = None,
    monotone: bool | None = None,
    bounds: Bounds = None,
    on_invalid: OnInvalid = "raise",
    progress: bool = False,
) -> Model:
    """Fit a rule for each group, streaming the rows so that only histograms stay in memory.

    The options are those of `shrink`. `progress` shows a bar over groups, and needs the
    `progress` extra. A lazy frame is read twice if exposure or trials is a column.

    Examples
    --------
    >>> import polars as pl
    >>> import polars_neb as neb
    >>> table = pl.DataFrame({"claims": [0, 1, 2, 3, 4], "policies": [800, 150, 35, 10, 5]})
    >>> model = neb.fit(table, "claims", weights="policies")
    >>> model.transform(pl.DataFrame({"claims": [0, 2]}))["claims_shrunk"].round(1).to_list()
    [0.2, 0.8]
    """
    options = parse(
        family,
        loss,
        exposure=exposure,
        trials=trials,
        size=size,
        weights=weights,
        by=by,
        target=target,
        method=method,
        bandwidth=bandwidth,
        monotone=monotone,
        bounds=bounds,
        on_invalid=on_invalid,
    )
    return Model(train(as_polars(frame).lazy(), column, options, progress))
