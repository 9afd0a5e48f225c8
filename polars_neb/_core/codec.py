"""Records to what JSON can hold and back, by their fields' types.

A dataclass is saved as an object of its fields, and a named tuple as a list. A class whose saved
form differs from its fields has a `write` and a `read`, which state only the difference.
"""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from polars_neb._core.arrays import Floats, Ints

Record = TypeVar("Record")
_Decoder = Callable[[Any], Any]


def encode(record: Any, *left_out: str) -> dict[str, Any]:
    """A dataclass's fields. Arrays stay as they are, until they are written as text."""
    names = (field.name for field in fields(record) if field.name not in left_out)
    return {name: _encoded(getattr(record, name)) for name in names}


def _encoded(value: Any) -> Any:
    if is_dataclass(value):
        return value.write() if hasattr(value, "write") else encode(value)
    if isinstance(value, list) and value and is_dataclass(value[0]):
        return list(map(_encoded, value))
    return value


def decode(kind: type[Record], saved: Any, **given: Any) -> Record:
    """From an object or a list. `given` fields are taken as they are, and other keys ignored."""
    decoders = _field_decoders(kind)  # type: ignore[arg-type]  # a class is hashable
    by_name = saved if isinstance(saved, dict) else dict(zip(decoders, saved, strict=False))
    found = {
        name: decoder(by_name[name])
        for name, decoder in decoders.items()
        if name in by_name and name not in given
    }
    return kind(**found, **given)


@cache
def _field_decoders(kind: type) -> dict[str, _Decoder]:
    return {name: _decoder(hint) for name, hint in get_type_hints(kind).items()}


def _decoder(hint: Any) -> _Decoder:
    container, arguments = get_origin(hint), get_args(hint)
    if hint in (Floats, Ints):
        dtype = np.float64 if hint == Floats else np.int64
        return lambda saved: np.asarray(saved, dtype=dtype)
    if container in (Union, UnionType):
        if_there = _decoder(next(each for each in arguments if each is not NoneType))
        return lambda saved: None if saved is None else if_there(saved)
    if container in (list, tuple):
        item = _decoder(arguments[0])
        return lambda saved: container(map(item, saved))
    if hasattr(hint, "read"):
        return lambda saved: hint.read(saved)
    if is_dataclass(hint) or hasattr(hint, "_fields"):
        return lambda saved: decode(hint, saved)
    return lambda saved: saved
