"""The fits that executors run: Arrow batches of a tally in, a row for each group out."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
import pyarrow as pa

from polars_neb._core.arrays import Ints
from polars_neb._core.errors import InvalidCountError
from polars_neb._input.groups import distinct_rows, find_groups
from polars_neb._input.histograms import bin_centres, count_cells, in_batches, to_histograms
from polars_neb._input.reader import Reader, to_rows, usable
from polars_neb._logs.periods import to_fit
from polars_neb._logs.watermark import marked
from polars_neb._pipeline.answer import as_column, ask, dtype_of
from polars_neb._pipeline.fit import Fitter
from polars_neb._pipeline.unit_states import remember
from polars_neb._posterior.posterior import Estimator, Question
from polars_neb._stages.base import Rows, to_json
from polars_neb._stages.loop import Fitted
from polars_neb._storage.contents import Contents
from polars_neb._storage.table import SCHEMA, to_frame
from polars_neb.spark._columns import to_arrow
from polars_neb.spark._zones import in_zone

#: What follows the keys. An `error` travels as data, so that the driver can raise it as it is.
RESULT = pl.Schema(
    {
        "rule": pl.Struct(SCHEMA),
        "unequal": pl.Boolean(),
        "shared": pl.String(),
        "error": pl.String(),
    }
)
_ROWS_AT_A_TIME = 500_000


@dataclass(frozen=True)
class Executor:
    #: Its reader takes w for the weights, as a tally has them.
    fitter: Fitter
    question: Question

    def groups(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """A row of `RESULT` for each group. The batches are sorted by `hash`."""
        for tally in _whole_runs(batches):
            try:
                rows, first = self._numbered(tally)
                fitted = self._fit(rows, len(first))[0]
            except (TypeError, ValueError) as error:
                yield from self._with_keys(tally[:1], _failure(error), RESULT)
                return
            yield from self._with_keys(tally.take(first), _result(fitted, rows), RESULT)

    def answers(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Each tallied count's answer, with a group's status on one of its rows."""
        schema = answers_schema(self.question)
        reader = self.fitter.reader
        for tally in _whole_runs(batches):
            rows, first = self._numbered(tally)
            if reader.must_raise(rows):
                yield from self._with_keys(tally[:1], _failure(InvalidCountError()), schema)
                return
            fitted = self._fit(rows, len(first))[0]
            cleaned, kept = usable(rows.select("group", "y", "w"), reader)
            values = ask(Estimator(fitted), reader, cleaned, self.question, "filtered")
            status = np.full(rows.height, None)
            status[first] = fitted.status
            answer = as_column(dtype_of(self.question), values, kept)
            result = rows.select(
                "y",
                pl.sum("w").over("group", "y"),
                answer=answer,
                status=pl.Series(status.tolist()),
            )
            # A count is tallied twice if some of its rows have no weight. A status must stay.
            order = np.argsort(result["status"].is_null().to_numpy(), kind="stable")
            once = order[rows.select(pl.struct("group", "y"))[order].to_series().arg_unique()]
            yield from self._with_keys(tally.take(once), result[once], schema)

    def everyone(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """One row, from a sample: what groups share, and the rule for an unseen one."""
        if not (batches := list(batches)):
            return
        tally = pa.Table.from_batches(batches)
        try:
            rows, first = self._numbered(tally)
            fitted, frame, staged = self._fit(rows, len(first))
            anyone = self.fitter.fit_unseen_group(fitted, in_batches(rows), frame, staged)
            shared = to_json(anyone.write().shared)
            result = pl.DataFrame({"rule": as_rule(to_frame(anyone)), "shared": shared})
        except (TypeError, ValueError) as error:
            result = _failure(error)
        yield from self._with_keys(tally[:1], result, RESULT)

    def _with_keys(
        self, tally: pa.Table, result: pl.DataFrame, schema: pl.Schema
    ) -> list[pa.RecordBatch]:
        keys = {name: tally[name] for name in self.fitter.reader.options.key_names}
        columns = {column.name: to_arrow(column) for column in _completed(result, schema)}
        return list(pa.table(keys | columns).to_batches())

    def _numbered(self, tally: pa.Table) -> tuple[pl.DataFrame, Ints]:
        """The rows with their `group`, and a row of each group."""
        rows = pl.DataFrame(in_zone(tally))
        reader = self.fitter.reader
        group = distinct_rows(rows.select(reader.options.key_names or "hash"))[1]
        rows = rows.with_columns(reader.conversions(rows.drop("y", "s", "w").schema), group=group)
        return rows.drop(reader.options.key_names), np.unique(group, return_index=True)[1]

    def _fit(self, rows: pl.DataFrame, n_groups: int) -> tuple[Fitted, pl.DataFrame, Rows | None]:
        reader = self.fitter.reader
        names = ["group", "y", "s", "w"]
        if "binned" not in rows.columns:
            frame = _to_fit(rows, reader)
            fitted, staged = self.fitter.fit_frame(frame, n_groups)
            return fitted, frame, staged
        plain = count_cells(in_batches(rows.filter(~pl.col("binned"))), ["group"], reader.options)
        cells = pl.concat([plain.select(names), bin_centres(rows.filter("binned")).select(names)])
        return self.fitter.fit_cells(to_histograms(cells, n_groups)), cells, None


def _to_fit(rows: pl.DataFrame, reader: Reader) -> pl.DataFrame:
    return to_fit(marked(usable(rows, reader)[0], reader, reader.span), reader)


def _result(fitted: Fitted, rows: pl.DataFrame) -> pl.DataFrame:
    frame = to_frame(fitted if fitted.report else fitted.for_scoring())
    if fitted.report and "all_rows" in rows.columns:  # a sample stands for all of its group
        scale = (pl.first("all_rows") / pl.sum("rows")).fill_null(1).alias("scale")
        scales = rows.group_by("group").agg(scale).sort("group")["scale"]
        frame = frame.with_columns(pl.col("n_units") * scales)
    return pl.DataFrame({"rule": as_rule(frame), "unequal": fitted.priors.has_unequal_sizes})


def remembered(model: Contents, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Tables of remembered units, each as the bytes of one cell. The batches hold whole units."""
    reader = model.reader
    for table in _whole_runs(batches):
        frame = pl.DataFrame(in_zone(table)).cast(model.keys.schema)
        conversions = reader.conversions(frame.drop("y", "s", "w").schema)
        frame = frame.with_columns(
            *conversions, *reader.stamps(), group=find_groups(frame, model.keys)
        )
        frame = _to_fit(frame.filter(pl.col("group") >= 0), reader)
        rows = model.fitted.apply(to_rows(frame, reader, model.n_groups), by_row=False)
        units = remember(model.fitted, reader, frame, rows).serialize()
        yield pa.record_batch({"units": pa.array([units], pa.binary())})


def answers_schema(question: Question) -> pl.Schema:
    texts = dict.fromkeys(("status", "error"), pl.String())
    return pl.Schema({"y": pl.Int64(), "w": pl.Float64(), "answer": dtype_of(question), **texts})


def as_rule(frame: pl.DataFrame) -> pl.Series:
    return _completed(frame, SCHEMA).to_struct("rule")


def _completed(frame: pl.DataFrame, schema: pl.Schema) -> pl.DataFrame:
    absent = {name: None for name in schema if name not in frame.columns}
    return frame.with_columns(**absent).select(schema.names()).cast(schema)


def _failure(error: Exception) -> pl.DataFrame:
    return pl.DataFrame({"error": f"{type(error).__name__}: {error}"})


def _whole_runs(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    held: list[pa.RecordBatch] = []
    for batch in batches:
        if sum(map(len, held)) >= _ROWS_AT_A_TIME:
            last = held[-1]["hash"][-1].as_py()
            end = int(np.searchsorted(batch["hash"].to_numpy(), last, side="right"))
            if end < len(batch):
                yield pa.Table.from_batches([*held, batch[:end]])
                held = []
                batch = batch[end:]
        held.append(batch)
    if held:
        yield pa.Table.from_batches(held)
