"""The fits that executors run: Arrow batches of a tally in, a row for each group out."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import pyarrow as pa

from polars_neb._answer.question import Question
from polars_neb._core.arrays import Ints
from polars_neb._core.errors import InvalidCountError
from polars_neb._fit.learned import Learned
from polars_neb._fit.learning import InMemory, Table, in_memory, learn, learn_everyone
from polars_neb._fit.table import SCHEMA, for_scoring, to_frame
from polars_neb._input import checking
from polars_neb._input.aggregate import bin_centres, count_cells, in_batches, to_histograms
from polars_neb._input.groups import rank_groups
from polars_neb._input.options import Options
from polars_neb._shared.packing import NOTHING_SHARED, Shared, pack
from polars_neb.spark._columns import to_arrow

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
class Fitter:
    options: Options
    labels: dict[str, str]
    question: Question
    #: Whether the rules are for a model, or only to score with.
    whole: bool
    shared: Shared | None = None

    def groups(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """A row of `RESULT` for each group. The batches are sorted by `hash`."""
        for tally in _whole_groups(batches):
            try:
                rows, first = self._numbered(tally)
                learned = self._learn(rows, len(first))
            except (TypeError, ValueError) as error:
                yield from self._with_keys(tally[:1], _failure(error), RESULT)
                return
            yield from self._with_keys(tally.take(first), self._result(learned, rows), RESULT)

    def answers(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Each tallied count's answer, with a group's status on one of its rows."""
        schema = answers_schema(self.question)
        for tally in _whole_groups(batches):
            rows, first = self._numbered(tally)
            if checking.must_raise(rows, self.options):
                yield from self._with_keys(tally[:1], _failure(InvalidCountError()), schema)
                return
            learned = self._learn(rows, len(first))
            values = self.question.values(learned, rows.select("group", "y"), self.options.size)
            status = np.full(rows.height, None)
            status[first] = learned.rules.diagnostics.status
            result = rows.select(
                "y", answer=self.question.column(values), status=pl.Series(status.tolist())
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
            table, _, gathered = self._table(rows, len(first))
            shared = learn(table).shared if self.options.pool else NOTHING_SHARED
            rule = as_rule(to_frame(learn_everyone(table, gathered, shared)))
            result = pl.DataFrame({"rule": rule, "shared": pack(shared)})
        except (TypeError, ValueError) as error:
            result = _failure(error)
        yield from self._with_keys(tally[:1], result, RESULT)

    def _learn(self, rows: pl.DataFrame, n_groups: int) -> Learned:
        table, intervals = self._table(rows, n_groups).table, bool(self.question.level)
        return learn(table, self.shared, risks=self.whole, intervals=intervals)

    def _with_keys(
        self, tally: pa.Table, result: pl.DataFrame, schema: pl.Schema
    ) -> list[pa.RecordBatch]:
        keys = {name: tally[name] for name in checking.lettered(self.labels, "k")}
        columns = {column.name: to_arrow(column) for column in _completed(result, schema)}
        return list(pa.table(keys | columns).to_batches())

    def _numbered(self, tally: pa.Table) -> tuple[pl.DataFrame, Ints]:
        """The rows with their `group`, and a row of each group."""
        rows, keys = pl.DataFrame(tally), checking.lettered(self.labels, "k")
        group = rank_groups(rows.select(keys or "hash"))[0]
        first = np.unique(group, return_index=True)[1]
        covariates = rows.select(checking.lettered(self.labels, "x")).schema
        rows = rows.with_columns(checking.conversions(covariates, self.labels), group=group)
        return rows.drop(keys), first

    def _table(self, rows: pl.DataFrame, n_groups: int) -> InMemory:
        options = replace(self.options, weights="w")
        described = [name for name in self.labels if name[0] in "ux"]
        names = ["group", "y", "s", "w", *described]
        if "binned" not in rows.columns:
            return in_memory(rows.select(names), n_groups, options, self.labels, self.shared)
        plain = count_cells(in_batches(rows.filter(~pl.col("binned"))), ["group"], options)
        cells = pl.concat([plain.select(names), bin_centres(rows.filter("binned")).select(names)])
        table = Table(in_batches(cells), to_histograms(cells, n_groups), options, self.labels)
        return InMemory(table, cells, None)

    def _result(self, learned: Learned, rows: pl.DataFrame) -> pl.DataFrame:
        frame = to_frame(learned if self.whole else for_scoring(learned))
        if "all_rows" in rows.columns:  # a sampled group's units stand for all of its units
            scale = (pl.first("all_rows") / pl.sum("rows")).fill_null(1).alias("scale")
            frame = frame.with_columns(
                pl.col("units") * rows.group_by("group").agg(scale).sort("group")["scale"]
            )
        return pl.DataFrame(
            {"rule": as_rule(frame), "unequal": learned.rules.histograms.has_unequal_sizes}
        )


def answers_schema(question: Question) -> pl.Schema:
    texts = dict.fromkeys(("status", "error"), pl.String())
    return pl.Schema({"y": pl.Int64(), "answer": question.dtype, **texts})


def as_rule(frame: pl.DataFrame) -> pl.Series:
    return _completed(frame, SCHEMA).to_struct("rule")


def _completed(frame: pl.DataFrame, schema: pl.Schema) -> pl.DataFrame:
    absent = {name: None for name in schema if name not in frame.columns}
    return frame.with_columns(**absent).select(schema.names()).cast(schema)


def _failure(error: Exception) -> pl.DataFrame:
    return pl.DataFrame({"error": f"{type(error).__name__}: {error}"})


def _whole_groups(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    held: list[pa.RecordBatch] = []
    for batch in batches:
        if sum(map(len, held)) >= _ROWS_AT_A_TIME:
            last = held[-1]["hash"][-1].as_py()
            end = int(np.searchsorted(batch["hash"].to_numpy(), last, side="right"))
            if end < len(batch):
                yield pa.Table.from_batches([*held, batch[:end]])
                held, batch = [], batch[end:]
        held.append(batch)
    if held:
        yield pa.Table.from_batches(held)
