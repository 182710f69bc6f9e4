"""The file that `gec agent add` writes."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from gec._errors import CredentialsError

_VERSION = 1
_LIMIT = 16 << 20


@dataclass(frozen=True)
class Credentials:
    """Where an agent's GEC is, whom it trusts, its key and its mandate."""

    agent: str
    url: str
    ca: str | None = field(repr=False)
    """PEM. Without it, the system's roots are trusted."""
    trust: Mapping[str, Any] = field(repr=False)
    key: str = field(repr=False)
    """An Ed25519 or P-256 private key, as PEM."""
    object: str
    object_type: str
    mandate: str = field(repr=False)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Credentials":
        """Reads UTF-8 or UTF-16, with or without a BOM."""

        def invalid(reason: str) -> CredentialsError:
            return CredentialsError(
                f"{path} is not an agent's credentials: {reason}; make them with `gec agent add`"
            )

        try:
            with open(path, "rb") as file:
                content = file.read(_LIMIT + 1)
            if len(content) > _LIMIT:
                raise invalid(f"it is larger than {_LIMIT} bytes")
            members = json.loads(content)
        except OSError as error:
            why = f"{error.strerror}; `gec agent add NAME` writes it"
            raise CredentialsError(f"cannot read {path}: {why}") from None
        except (ValueError, RecursionError) as error:
            # Not chained: the cause holds the file's text, and so the key.
            raise invalid(str(error)) from None
        version = members.pop("version", None) if isinstance(members, dict) else None
        if not isinstance(version, int) or version < _VERSION:
            raise invalid("its `version` must be the number 1")
        if version > _VERSION:
            raise CredentialsError(f"{path} is of version {version}, which needs a newer client")
        kinds: dict[str, Any] = {each.name: str for each in fields(cls)}
        kinds |= {"ca": str | None, "trust": dict}
        members.setdefault("ca", None)
        for name in sorted(kinds.keys() | members.keys()):
            if not isinstance(members.get(name), kinds.get(name, ())):
                raise invalid(f"{name!r} is missing, unknown or of the wrong type")
        if not members["key"]:
            raise CredentialsError(f"{path} has no key until the agent runs `gec party accept`")
        return cls(**members)
