"""Polars expressions as JSON. Polars unpickles some nodes, so only known harmless ones pass."""

from typing import Any

import polars as pl

from polars_neb._input.expressions import from_tree, tree_of

# The tags of nodes that hold data and no callback. A tag with no content is a plain string in the
# JSON, and needs no entry. Map and ToStruct may hold a pickled callback, and must stay out.
_HARMLESS_TEXT = """
    Agg Alias BinaryExpr Cast Column Eval Explode Filter Function Gather KeepName Literal Over
    RenameAlias Selector Slice Sort SortBy StructEval Ternary Window Prefix Suffix
    AnyOf ByDType ByIndex ByName Difference ExclusiveOr Intersect Matches Union
    Array Binary Boolean Categorical Date Datetime Decimal Duration Dyn Enum Float Float16 Float32
    Float64 Int Int8 Int16 Int32 Int64 Int128 List Null OfExpr Scalar Series Str String Struct Time
    UInt8 UInt16 UInt32 UInt64 UInt128
    All Any ApproxQuantile Count Correlation Covariance Entropy First FirstNonNull Implode Item
    Kurtosis Last LastNonNull Max MaxBy Mean Median Min MinBy Mode NUnique Quantile Skew Std Sum Var
    Breaks Intervals Quantiles Ranks Probabilities Fractions Probs
    Append ArgSort Backward Bin BinIntervals Bitwise Clip CumCount CumMax CumMin CumProd CumSum
    Cumulative Cut Diff EwmMean EwmMeanBy EwmStd EwmVar FillNullWithStrategy Forward GatherEvery
    Hash Interpolate IntRange IsBetween IsClose IsEmpty IsIn MeanHorizontal Pow QCut Range Rank
    Reinterpret Replace ReplaceStrict RollingExpr RollingExprBy Round RoundSF SearchSorted
    SetSortedFlag SumHorizontal Trigonometry Truncate Unique XLogY
    ConcatHorizontal ConcatVertical Contains ContainsAny CountMatches EndsWith Extract ExtractGroups
    ExtractMany Find FindMany Format JsonDecode Normalize PadEnd PadStart ReplaceMany Split
    SplitExact SplitN SplitRegex StartsWith StringExpr Strptime ToDecimal ToInteger
    AddBusinessDay Business BusinessDayCount CastTimeUnit Combine ConvertTimeZone DatetimeFunction
    IsBusinessDay ReplaceTimeZone TemporalExpr TimeStamp ToString TotalDays TotalHours
    TotalMicroseconds TotalMilliseconds TotalMinutes TotalNanoseconds TotalSeconds WithTimeUnit
    ArrayExpr Drop FieldByName Get Join ListExpr PrefixFields RenameFields SelectFields
    SetOperation StructExpr SuffixFields To ToArray
    Base64Decode CorrCov DateDiff EwmSum EwmSumBy Explicit Field HexDecode Hist IntRanges IsSorted
    LinearSpace LinearSpaces Reshape Rolling Specified TopK TopKBy ValueCounts
"""
_HARMLESS = frozenset(_HARMLESS_TEXT.split())


def write_source(source: object) -> object:
    """A column name or a number as it is; an expression as its tree and its text."""
    if isinstance(source, str | float | None):
        return source
    tree = tree_of(source) if isinstance(source, pl.Expr) else None
    if tree is None or not _is_harmless(tree):
        reason = "a model file holds no code, and this is not known to be free of it"
    elif (again := _read(tree)) is None or str(again) != str(source):
        reason = "Polars cannot read it back; an infinite or NaN constant does that"
    else:
        return {"expression": tree, "text": str(source)}
    raise ValueError(
        f"cannot save the expression {source}, because {reason}. "
        "Compute it with with_columns first (withColumn on Spark), and fit on that column's name"
    )


def read_source(source: Any) -> Any:
    """An expression that is unsafe, or that this Polars cannot read, becomes a column's name."""
    if not isinstance(source, dict):
        return source
    expression = _read(source["expression"])
    return source["text"] if expression is None else expression


def _read(tree: object) -> pl.Expr | None:
    return from_tree(tree) if _is_harmless(tree) else None


def _is_harmless(tree: object) -> bool:
    """Tags are capitalised, and fields are not."""
    if isinstance(tree, dict):
        return all(
            (key in _HARMLESS or key[:1].islower()) and _is_harmless(value)
            for key, value in tree.items()
        )
    return not isinstance(tree, list) or all(map(_is_harmless, tree))
