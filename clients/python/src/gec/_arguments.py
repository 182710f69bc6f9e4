"""A call's arguments as an intent's `metadata`. docs/reference/api.md has the rules."""

import dataclasses
import datetime
import enum
import hashlib
import ipaddress
import math
import uuid
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from pathlib import PurePath
from typing import Any

import rfc8785

from gec._errors import Unsendable
from gec._jose import serialise

_INTEGER, _HASHED = "gec:integer", "gec:hashed"
_LARGEST_EXACT, _MAX_DIGITS = (1 << 53) - 1, 78
# What an operation's 64 KiB and a request's 32 levels leave for the metadata.
_MAX_BYTES, _MAX_OLD_BYTES, _MAX_DEPTH, _MAX_MEMBERS = 56_000, 64_000, 28, 256
# A string up to this size is hashed only with the whole of its argument.
_SHORT_BYTES = 1024
# RFC 8785 writes 1e+20 in full, and nothing grows by more.
_MOST_GROWTH = 5
_STRINGS = (uuid.UUID, PurePath, ipaddress.IPv4Address, ipaddress.IPv6Address)
# Addresses and secrets, as validation leaves them. A secret's `str` is asterisks.
_MODULES_OF_STRINGS = ("pydantic.networks", "pydantic.types")


@dataclasses.dataclass(frozen=True)
class Invalid:
    """Stands for an argument that could not be read, so that the call is refused and logged."""

    why: str


def unsendable(where: str, why: str) -> Unsendable:
    """The log gets only `why`, since the name of a key may itself be personal data."""
    error = Unsendable(f"{where} {why}")
    error.logged = f"an argument {why}"
    return error


def plain_of(arguments: Mapping[str, object]) -> dict[str, Any]:
    """A copy in plain JSON. What has no faithful form is refused, and never sent as its `repr`."""
    plain: dict[str, Any] = _plain(arguments, "arguments", _MAX_DEPTH)
    return plain


def _plain(value: object, where: str, depth: int) -> Any:
    if type(value) is str:
        return value
    if isinstance(value, enum.Enum):
        return _plain(value.value, where, depth)
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, int | float | Decimal):
        return _number(value, where)
    if isinstance(value, _STRINGS) or type(value).__module__ in _MODULES_OF_STRINGS:
        return str(value)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, Invalid):
        raise unsendable(where, value.why)
    if depth == 0:
        raise unsendable("an argument", f"nests more than {_MAX_DEPTH} deep")
    if isinstance(value, list | tuple | set | frozenset):
        return [_plain(element, where, depth - 1) for element in value]
    value = members_of(value)
    if not isinstance(value, Mapping):
        kind = type(value).__name__
        raise unsendable(where, f"is a {kind}, which has no JSON form; convert it or `ignore` it")
    if not all(isinstance(name, str) for name in value):
        raise unsendable(where, "has a key that is not a string")
    return {name: _plain(each, f"{where}[{name!r}]", depth - 1) for name, each in value.items()}


def members_of(value: object) -> object:
    """Those of a dataclass or a Pydantic model. Any other value is returned as it is."""
    if isinstance(value, type) or type(value) is dict:
        return value
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return dump() if callable(dump := getattr(value, "model_dump", None)) else value


def _number(value: float | Decimal, where: str) -> int | float | str:
    if not isinstance(value, int) and not (Decimal(value).is_finite() and math.isfinite(value)):
        raise unsendable(where, "is not a finite 64-bit float")
    if isinstance(value, float):
        return value
    if value != int(value):
        return str(value)
    if abs(int(value)) >= 10**_MAX_DIGITS:
        raise unsendable(where, f"has more than {_MAX_DIGITS} digits; pass it as a string")
    return int(value)


def metadata_of(plain: dict[str, Any], *, has_stand_ins: bool) -> dict[str, Any]:
    """The enclave of release 0.2.0 would take a stand-in for a plain object, and so gets none."""
    metadata: dict[str, Any] = _exact(plain, has_stand_ins)
    try:
        size = len(serialise(metadata))
    except UnicodeError:
        raise unsendable("an argument", "has a lone surrogate, and so is not Unicode") from None
    if has_stand_ins and size * _MOST_GROWTH > _MAX_BYTES:
        size = _hash_largest(_long_strings(metadata), _size(metadata))
        if size > _MAX_BYTES:
            size = _hash_largest(((metadata, name) for name in metadata), size)
    if size > (limit := _MAX_BYTES if has_stand_ins else _MAX_OLD_BYTES):
        raise unsendable("an argument", f"takes the call past the limit of {limit} bytes")
    _check_shape(metadata, _MAX_DEPTH)
    return metadata


def _exact(value: Any, has_stand_ins: bool) -> Any:
    if type(value) is int and abs(value) > _LARGEST_EXACT:
        if has_stand_ins:
            return {_INTEGER: str(value)}
        if abs(value) > _LARGEST_EXACT + 1:
            raise unsendable("an argument", "is too large an integer for this GEC; upgrade it")
    if type(value) is list:
        return [_exact(element, has_stand_ins) for element in value]
    if type(value) is not dict:
        return value
    # Otherwise a policy would see a number where the tool gets a mapping.
    if reserved := {_INTEGER, _HASHED} & value.keys():
        raise unsendable("an argument", f"uses the name `{min(reserved)}`, which is reserved")
    return {name: _exact(each, has_stand_ins) for name, each in value.items()}


def _long_strings(holder: Any) -> Iterator[tuple[Any, Any]]:
    for key, value in holder.items() if type(holder) is dict else enumerate(holder):
        if type(value) in (dict, list):
            yield from _long_strings(value)
        elif isinstance(value, str) and len(value.encode()) > _SHORT_BYTES:
            yield holder, key


def _size(value: Any) -> int:
    return len(serialise(value) if isinstance(value, str) else rfc8785.dumps(value))


def _hash_largest(places: Iterable[tuple[Any, Any]], size: int) -> int:
    """Until the metadata, which now takes `size` bytes, fits. Returns what it then takes."""
    sized = [(_size(holder[key]), holder, key) for holder, key in places]
    for saved, holder, key in sorted(sized, key=lambda place: -place[0]):
        if size <= _MAX_BYTES:
            break
        value = holder[key]
        content = value.encode() if isinstance(value, str) else rfc8785.dumps(value)
        digest = f"sha256:{hashlib.sha256(content).hexdigest()}"
        holder[key] = {_HASHED: {"hash": digest, "size": len(content)}}
        size += _size(holder[key]) - saved
    return size


def _check_shape(value: Any, depth: int) -> None:
    if type(value) not in (dict, list):
        return
    if depth == 0:
        raise unsendable("an argument", f"nests more than {_MAX_DEPTH} deep")
    if type(value) is dict and len(value) > _MAX_MEMBERS:
        raise unsendable("an argument", f"has more than {_MAX_MEMBERS} keys")
    for each in value.values() if type(value) is dict else value:
        _check_shape(each, depth - 1)
