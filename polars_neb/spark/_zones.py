"""Spark's session time zone, in a form that Polars takes. Java knows more spellings."""

import re
from typing import TypeVar

import pyarrow as pa
from pyspark.sql import DataFrame

_Arrow = TypeVar("_Arrow", pa.Table, pa.Array)

#: Java's `ZoneId.SHORT_IDS`.
_SHORT_NAMES = {
    "ACT": "Australia/Darwin",
    "AET": "Australia/Sydney",
    "AGT": "America/Argentina/Buenos_Aires",
    "ART": "Africa/Cairo",
    "AST": "America/Anchorage",
    "BET": "America/Sao_Paulo",
    "BST": "Asia/Dhaka",
    "CAT": "Africa/Harare",
    "CNT": "America/St_Johns",
    "CST": "America/Chicago",
    "CTT": "Asia/Shanghai",
    "EAT": "Africa/Addis_Ababa",
    "ECT": "Europe/Paris",
    "IET": "America/Indiana/Indianapolis",
    "IST": "Asia/Kolkata",
    "JST": "Asia/Tokyo",
    "MIT": "Pacific/Apia",
    "NET": "Asia/Yerevan",
    "NST": "Pacific/Auckland",
    "PLT": "Asia/Karachi",
    "PNT": "America/Phoenix",
    "PRT": "America/Puerto_Rico",
    "PST": "America/Los_Angeles",
    "SST": "Pacific/Guadalcanal",
    "VST": "Asia/Ho_Chi_Minh",
    "UT": "UTC",
    "Z": "UTC",
}
_OFFSET = re.compile(r"(?:GMT|UTC|UT)?([+-])(\d\d?)(?::?(\d\d?))?(?::?\d\d)?")
# The hours from UTC that have a named zone.
_NAMED_HOURS = range(-12, 15)


def session_zone(frame: DataFrame) -> str:
    """A zone's name or, where it has none, its offset as in "+05:30"."""
    zone = frame.sparkSession.conf.get("spark.sql.session.timeZone") or "UTC"
    if not (offset := _OFFSET.fullmatch(zone)):
        return _SHORT_NAMES.get(zone, zone)
    sign = offset[1]
    hours = int(offset[2])
    minutes = int(offset[3] or 0)
    east = int(f"{sign}{hours}")
    if not minutes and east in _NAMED_HOURS:
        return f"Etc/GMT{-east:+}"  # these names count hours to the west
    return f"{sign}{hours:02}:{minutes:02}"


def is_named(zone: str) -> bool:
    return not zone.startswith(("+", "-"))


def in_zone(data: _Arrow, zone: str = "UTC") -> _Arrow:
    """The same instants. Spark labels them with the session's zone, however that is spelt."""

    def relabelled(dtype: pa.DataType) -> pa.DataType:
        if pa.types.is_struct(dtype):
            return pa.struct([field.with_type(relabelled(field.type)) for field in dtype])
        if pa.types.is_list(dtype):
            return pa.list_(dtype.value_field.with_type(relabelled(dtype.value_type)))
        return pa.timestamp(dtype.unit, zone) if getattr(dtype, "tz", None) else dtype

    if isinstance(data, pa.Table):
        return data.cast(pa.schema(relabelled(pa.struct(data.schema))))
    return data.cast(relabelled(data.type))
