"""Every format before 5 in today's names. Its numbers are left as they are."""

import math
from typing import Any

import polars as pl

from polars_neb._storage import migrations_4_stages, migrations_4_time


def renamed(header: dict[str, Any], frame: pl.DataFrame) -> tuple[dict[str, Any], pl.DataFrame]:
    """The metadata, and the table with a row per group."""
    header, frame = migrations_4_stages.renamed(header, frame)
    # With `by` every unit was left out of its own prior, and without it none was.
    frame = frame.with_columns(least_left_out=-math.inf if header["by"] else math.inf)
    if header["format_version"] == 4 and header["time"] is not None:
        header, frame = migrations_4_time.shortened(header, frame)
    if prior := header.get("prior"):
        header, frame = _with_a_given_prior(header, frame, has_mean=prior[0] is not None)
    return header, frame


def units(table: pl.DataFrame, header: dict[str, Any]) -> pl.DataFrame:
    """Remembered units."""
    if header["format_version"] == 4 and header["time"] is not None:
        table = table.with_columns(migrations_4_time.states("standing"))
    if "expected" in table.columns:
        # Not known for the rows so far. A value this large is read as rows of one usual rate.
        table = table.with_columns(expected_variance="expected")
    return table.rename({"standing": "state"})


def _with_a_given_prior(
    header: dict[str, Any], frame: pl.DataFrame, has_mean: bool
) -> tuple[dict[str, Any], pl.DataFrame]:
    """One stage held what is now a given mean and a given prior."""

    def split(stages: dict[str, Any] | None) -> dict[str, Any] | None:
        if stages is None:
            return None
        others = {
            name: each for name, each in stages.items() if name not in ("statement", "priors")
        }
        mean = {"given_mean": None} if has_mean else {}
        return others | mean | {"given_prior": stages["priors"]}

    names = {
        "stated_mean": "given_mean",
        "stated_strength": "given_strength",
        "stated_power": "strength_power",
    }
    stages = {name: split(header[name]) for name in ("stages", "unseen_stages")}
    return header | stages, frame.rename(names).with_columns(learns_mean=float(not has_mean))
