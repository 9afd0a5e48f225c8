"""`predict` without `time`: a fit for each fold, which sees only the other folds' counts."""

import uuid
from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from polars_neb._pipeline.answer import HELD
from polars_neb._pipeline.folds import MOST_FOLDS
from polars_neb.spark._columns import Inputs, Source, as_column
from polars_neb.spark._fitting import fit_to_score
from polars_neb.spark._scoring import add_column
from polars_neb.spark._tally import hash_of


def cross_fitted(inputs: Inputs, folds: Source, name: str) -> DataFrame:
    frame = inputs.frame
    fold = hash_of([as_column(frame, folds)])
    numbers = [row[0] for row in frame.select(fold).distinct().take(MOST_FOLDS + 1)]
    if len(numbers) > MOST_FOLDS:
        fold, numbers = F.pmod(fold, F.lit(MOST_FOLDS)), list(range(MOST_FOLDS))
    prefix = f"neb_{uuid.uuid4().hex}_"
    answers: list[str] = []
    for number in numbers or [0]:  # a frame with no rows still gets its column
        held = fold == number
        shown = {"y": F.when(~held, inputs.columns["y"]).alias("y")}
        rules = fit_to_score(replace(inputs, columns=inputs.columns | shown))
        asked = replace(inputs, frame=frame, columns=inputs.columns | {HELD: held})
        answers.append(f"{prefix}{len(answers)}")
        frame = add_column(asked, rules, answers[-1])
    return frame.withColumn(name, F.coalesce(*answers)).drop(*answers)
