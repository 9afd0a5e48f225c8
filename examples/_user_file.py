"""What the paper's two applications share: reading the user's table and printing scores."""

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


def read_table(arguments: argparse.Namespace) -> pl.DataFrame:
    numbers = dict.fromkeys([arguments.count, arguments.later])
    wanted = [*numbers, *arguments.by]
    content = arguments.file.read_bytes()
    if content.startswith(b"PAR1"):
        frame = pl.read_parquet(content)
    else:
        frame = _read_csv(content, arguments.encoding, wanted)
    spelling = {name.lower(): name for name in wanted if name not in frame.columns}
    frame = frame.rename(lambda name: spelling.get(name.lower(), name))
    if missing := [name for name in wanted if name not in frame.columns]:
        raise ValueError(f"no column {missing} among {frame.columns}; see --help to name others")
    return frame.with_columns(_numbers(frame[name]) for name in numbers)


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


def show(scores: pl.DataFrame) -> None:
    print("Deviance on the later period, best first")
    with pl.Config(float_precision=4, tbl_hide_column_data_types=True, ascii_tables=True):
        print(scores)
