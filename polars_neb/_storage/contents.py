"""What a model holds."""

from dataclasses import dataclass, field

import polars as pl

from polars_neb._input.options import Column, Options
from polars_neb._input.reader import Reader
from polars_neb._stages.loop import Fitted


@dataclass(frozen=True)
class Contents:
    count: Column
    reader: Reader
    #: A row per group, sorted; no columns if the fit had no `by`.
    keys: pl.DataFrame
    fitted: Fitted
    #: One group that stands for any unseen one; `fitted` if there is no `by`.
    everyone: Fitted
    #: A row per remembered unit, sorted: its group, keys, `state` and line of `Model.units`.
    units: pl.DataFrame | None = None
    #: The text of each expression that was read from a file, by internal name.
    texts: dict[str, str] = field(default_factory=dict)
    #: The rows after the watermark, as they were given, with a `group` in place of its keys.
    waiting: pl.DataFrame | None = None
    #: A digest of each of the latest frames that it took in.
    frames: tuple[str, ...] = ()

    @property
    def options(self) -> Options:
        return self.reader.options

    @property
    def labels(self) -> dict[str, str]:
        return self.reader.labels

    @property
    def n_groups(self) -> int:
        return self.fitted.priors.n_groups
