"""What the paper's two applications share: reading the user's table and printing loss ratios."""

import argparse
import codecs
import io
import sys
from collections.abc import Callable
from pathlib import Path

import polars as pl


def run(main: Callable[[], None]) -> None:
    """Report a problem with the user's file as one line, not a traceback."""
    sys.stdout.reconfigure(errors="replace")
    try:
        main()
    except (OSError, ValueError, pl.exceptions.PolarsError) as error:
        sys.exit(f"error: {str(error).splitlines()[0]}")


def command_line(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("file", type=Path, help="CSV with a header row, or Parquet")
    parser.add_argument("--count", default="y", help="the counts to fit (default: y)")
    parser.add_argument("--later", default="y_next", help="a later period's (default: y_next)")
    parser.add_argument("--by", nargs="+", default=[], help="columns that name the groups")
    parser.add_argument("--encoding", help="of a CSV file that is not UTF-8 or UTF-16")
    return parser


def read_table(arguments: argparse.Namespace, numbers: dict[str, str]) -> pl.DataFrame:
    """The `numbers` columns under their keys as names, and one column `group`."""
    wanted = [*numbers.values(), *arguments.by]
    content = arguments.file.read_bytes()
    if content.startswith(b"PAR1"):
        frame = pl.read_parquet(content)
    else:
        frame = _read_csv(content, arguments.encoding, wanted)
    spelling = {name.lower(): name for name in wanted if name not in frame.columns}
    frame = frame.rename(lambda name: spelling.get(name.lower(), name))
    if missing := [name for name in wanted if name not in frame.columns]:
        raise ValueError(f"no column {missing} among {frame.columns}; see --help to name others")
    columns = {key: _numbers(frame[name]) for key, name in numbers.items()}
    group = pl.concat_str(pl.col(arguments.by).cast(pl.String).fill_null("null"), separator=", ")
    table = frame.select(**columns, group=group if arguments.by else pl.lit("all"))
    table = table.filter(pl.any_horizontal(pl.col(list(numbers)).is_not_null()))
    if table.is_empty():
        raise ValueError("the file has no rows with counts")
    return table


def _read_csv(content: bytes, encoding: str | None, wanted: list[str]) -> pl.DataFrame:
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode(encoding or ("utf-16" if wide else "utf-8-sig"))
    except UnicodeDecodeError as error:
        raise ValueError(f"the file is not UTF-8 ({error}); pass --encoding") from error
    lines = text.splitlines()
    # A spreadsheet may put a title above the header.
    named = (all(name.lower() in line.lower() for name in wanted) for line in lines)
    start = next((index for index, found in enumerate(named) if found), 0)
    separator = max(",;\t|", key="".join(lines[start : start + 1]).count)
    body = "\n".join(line for line in lines[start:] if line.strip(f"{separator} "))
    frame = pl.read_csv(io.StringIO(body), separator=separator, infer_schema=False)
    return frame.select(pl.all().str.strip_chars()).rename(str.strip)


def _numbers(column: pl.Series) -> pl.Series:
    if column.dtype != pl.String:
        return column.fill_nan(None) if column.dtype.is_float() else column
    text = column.set(column.str.to_lowercase().is_in(["", "na", "n/a", "nan", "null"]), None)
    numbers = text.cast(pl.Float64, strict=False)
    unread = text.filter(numbers.is_null() & text.is_not_null())
    if len(unread):
        raise ValueError(
            f"column {column.name!r} holds {unread[0]!r}; write plain numbers like 1234.5"
        )
    return numbers


def print_ratios(frame: pl.DataFrame, estimates: dict[str, dict[str, pl.Expr]]) -> None:
    """Each estimate's loss against the column `truth`, over that of neb_paper, group by group."""
    truth = pl.col("truth")
    for loss, methods in estimates.items():
        divisor = pl.when(truth > 0).then(truth) if loss == "scaled" else 1
        errors = frame.select(
            "group",
            **{name: (x.over("group") - truth) ** 2 / divisor for name, x in methods.items()},
        )
        means = errors.group_by("group").mean().sort("group")
        ratios = means.select("group", (pl.exclude("group") / pl.col("neb_paper")).round(2))
        print(f"\n{loss} loss on the later period, over neb_paper's (lower is better)")
        with pl.Config(
            tbl_cols=-1, tbl_rows=30, tbl_hide_column_data_types=True, ascii_tables=True
        ):
            print(ratios)
