"""How a permitted call ended, and what the log gets of its result."""

import asyncio
import hashlib
import json
from dataclasses import dataclass
from typing import Any, Literal

from gec._arguments import members_of
from gec._errors import OutcomeUnknown
from gec._jose import serialise
from gec._recognise import is_interrupt

_MAX_CONTENT = 256 << 10
_UNKNOWN = (OutcomeUnknown, TimeoutError, asyncio.TimeoutError)


@dataclass(frozen=True)
class Outcome:
    kind: Literal["done", "failed", "unknown"]
    detail: str | None = None
    result: bytes | None = None


NOT_BEGUN = Outcome("failed", "the action was not begun")


def outcome_of(error: BaseException) -> Outcome:
    # Only the type is logged: a message could hold anything.
    name = type(error).__name__
    if is_interrupt(error):
        return Outcome("done", f"it handed control back with {name}")
    is_unknown = isinstance(error, _UNKNOWN) or not isinstance(error, Exception)
    return Outcome("unknown" if is_unknown else "failed", f"it raised {name}")


def bytes_of(result: object) -> bytes | None:
    """None if it cannot be written at all. The tool has run, so its outcome is logged anyway."""
    if isinstance(result, bytes | bytearray):
        return bytes(result)
    try:
        if not isinstance(result, str):
            result = json.dumps(result, ensure_ascii=False, separators=(",", ":"), default=_json)
        return result.encode(errors="surrogatepass")
    except Exception:  # noqa: BLE001
        return None


def _json(value: object) -> object:
    members = members_of(value)
    return str(value) if members is value else members


def output_of(result: bytes, key: str, idp_id: str, *, with_content: bool) -> dict[str, Any]:
    """The salt is never sent, so the log cannot confirm a guess at the result."""
    digest = hashlib.sha256(hashlib.sha256((key + idp_id).encode()).hexdigest().encode())
    digest.update(result)
    output = {"hash": f"sha256:{digest.hexdigest()}", "size": len(result)}
    if with_content and len(result) <= _MAX_CONTENT:
        try:
            content = result.decode()
        except UnicodeError:
            return output
        if len(serialise(content)) <= _MAX_CONTENT:
            output["content"] = content
    return output
