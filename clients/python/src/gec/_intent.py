"""A tool's name as the action that Cedar sees, and the marks on its personal arguments."""

import hashlib
import string
from collections.abc import Mapping, Sequence
from typing import Any

from gec._arguments import unsendable
from gec._client import Mark

Personal = Mapping[str, Sequence[str]]
"""From each argument that names a person, to the other arguments that are that person's data."""

_PLAIN = frozenset((string.ascii_letters + string.digits + "-_./").encode())
_MAX_NAME, _DIGEST_DIGITS = 96, 32


def action_of(tool: str) -> str:
    """The same action as `gec mcp` gives a tool of this name. No two names get one action."""
    name = tool.encode()
    action = "tool:" + "".join(chr(byte) if byte in _PLAIN else f"+{byte:02X}" for byte in name)
    if len(action) <= _MAX_NAME:
        return action
    digest = hashlib.sha256(name).hexdigest()[:_DIGEST_DIGITS]
    return f"{action[: _MAX_NAME - _DIGEST_DIGITS - 1]}@{digest}"


def marks_of(personal: Personal, arguments: Mapping[str, Any]) -> list[Mark]:
    marks = []
    for naming, others in personal.items():
        if isinstance(others, str):
            raise TypeError(f"personal[{naming!r}] must be a list of arguments' names")
        given = [name for name in (naming, *others) if arguments.get(name) is not None]
        if not given:
            continue
        subject = arguments.get(naming)
        if not isinstance(subject, str | int):
            raise unsendable(repr(naming), "must be a string or an integer that names a person")
        escaped = (name.replace("~", "~0").replace("/", "~1") for name in given)
        marks.append(Mark(str(subject), [f"/metadata/{name}" for name in escaped]))
    return marks
