"""A tool's name and arguments, as the action and metadata that Cedar sees."""

import dataclasses
import datetime
import enum
import hashlib
import math
import string
import uuid
from collections.abc import Mapping, Sequence
from decimal import Decimal
from pathlib import PurePath
from typing import Any

from gec._client import Mark
from gec._errors import Unsendable
from gec._jose import serialise

Personal = Mapping[str, Sequence[str]]
"""From each argument that names a person, to the other arguments that are that person's data."""

_PLAIN = frozenset((string.ascii_letters + string.digits + "-_./").encode())
_MAX_NAME, _DIGEST_DIGITS = 96, 32
# What an operation's 64 KiB and a request's 32 levels leave for the metadata.
_MAX_BYTES, _MAX_DEPTH, _MAX_MEMBERS = 64_000, 28, 256


def action_of(tool: str) -> str:
    """The same action as `gec mcp` gives a tool of this name. No two names get one action."""
    name = tool.encode()
    action = "tool:" + "".join(chr(byte) if byte in _PLAIN else f"+{byte:02X}" for byte in name)
    if len(action) <= _MAX_NAME:
        return action
    digest = hashlib.sha256(name).hexdigest()[:_DIGEST_DIGITS]
    return f"{action[: _MAX_NAME - _DIGEST_DIGITS - 1]}@{digest}"


def metadata_of(arguments: Mapping[str, object]) -> dict[str, Any]:
    """A copy in plain JSON. What has no faithful form is refused, and never sent as its `repr`."""
    metadata: dict[str, Any] = _plain(arguments, "arguments", _MAX_DEPTH)
    try:
        size = len(serialise(metadata))
    except UnicodeError:
        raise Unsendable("a string in the arguments is not Unicode") from None
    if size > _MAX_BYTES:
        raise Unsendable(f"the arguments are larger than the limit of {_MAX_BYTES} bytes")
    return metadata


def _plain(value: object, where: str, depth: int) -> Any:
    if type(value) is str:
        return value
    if isinstance(value, enum.Enum):
        return _plain(value.value, where, depth)
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, int | float | Decimal):
        return _number(value, where)
    if isinstance(value, uuid.UUID | PurePath):
        return str(value)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if depth == 0:
        raise Unsendable(f"the arguments nest more than {_MAX_DEPTH} deep")
    if isinstance(value, list | tuple | set | frozenset):
        return [_plain(element, where, depth - 1) for element in value]
    if not isinstance(value, type) and type(value) is not dict:
        if dataclasses.is_dataclass(value):
            value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        elif callable(dump := getattr(value, "model_dump", None)):
            value = dump()
    if not isinstance(value, Mapping):
        kind = type(value).__name__
        raise Unsendable(f"{where} is a {kind}, which has no JSON form; convert it or `ignore` it")
    if len(value) > _MAX_MEMBERS or not all(isinstance(name, str) for name in value):
        raise Unsendable(f"{where} must have at most {_MAX_MEMBERS} keys, all of them strings")
    return {name: _plain(each, f"{where}[{name!r}]", depth - 1) for name, each in value.items()}


def _number(value: float | Decimal, where: str) -> int | float | str:
    if not isinstance(value, int) and not (Decimal(value).is_finite() and math.isfinite(value)):
        raise Unsendable(f"{where} is not a finite 64-bit float")
    if isinstance(value, float):
        return value
    if value != int(value):
        return str(value)
    if abs(int(value)) > 1 << 53:
        raise Unsendable(f"{where} does not fit a 64-bit float; pass it as a string")
    return int(value)


def marks_of(personal: Personal, metadata: Mapping[str, Any]) -> list[Mark]:
    marks = []
    for naming, others in personal.items():
        if isinstance(others, str):
            raise TypeError(f"personal[{naming!r}] must be a list of arguments' names")
        given = [name for name in (naming, *others) if metadata.get(name) is not None]
        if not given:
            continue
        subject = metadata.get(naming)
        if not isinstance(subject, str | int):
            raise Unsendable(f"{naming!r} must be a string or an integer that names a person")
        escaped = (name.replace("~", "~0").replace("/", "~1") for name in given)
        marks.append(Mark(str(subject), [f"/metadata/{name}" for name in escaped]))
    return marks
