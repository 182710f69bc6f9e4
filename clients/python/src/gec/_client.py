"""Signs requests, retries them safely, and believes only what the enclave has signed."""

import errno
import json
import logging
import os
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from gec._attestation import Attestation, Trust, reading
from gec._credentials import Credentials
from gec._errors import AttestationExpired, GecError, Refused, Unreachable, Unsendable, Untrusted
from gec._http import Http
from gec._jose import Signer

_log = logging.getLogger("gec")
_T = TypeVar("_T")
_LONGEST_PAUSE = 0.5
_TRANSIENT = (408, 429, 502, 503, 504)
_MAX_REQUEST = 1 << 20
_READS = {"read", "read_personal_data", "list_escalations"}


def _privately(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


@dataclass(frozen=True)
class Mark:
    """Says whose personal data an operation holds."""

    subject: str
    fields: Sequence[str] = ()
    """JSON Pointers into the operation's arguments, such as `/metadata/customer`."""
    operation: int = 0


@dataclass(frozen=True)
class Answer:
    """An acknowledgement that has been checked."""

    acknowledgement: dict[str, Any]
    rows: Any
    """What the host sent beside the results. It is only the host's word."""

    def result(self, index: int = 0) -> Any:
        """The result of one operation, less the name of its kind. A refusal is raised."""
        ((kind, result),) = self.acknowledgement["results"][index].items()
        if kind == "refused":
            raise Refused(result["code"], result["detail"], True)
        return result


class Client:
    """Sends any operation of the API. It may be shared between threads.

    `timeout` is how long, in seconds, one request is tried for. Each acknowledgement is appended to
    the file `acknowledgements` before it is believed, for `gec verify --acknowledgements`.
    """

    def __init__(
        self,
        credentials: Credentials,
        *,
        timeout: float = 30,
        require_hardware: bool = False,
        acknowledgements: str | os.PathLike[str] | None = None,
    ) -> None:
        self._kept = None if acknowledgements is None else os.path.abspath(acknowledgements)
        self._keep(b"")
        self.credentials, self.timeout = credentials, timeout
        self._signer = Signer(credentials.agent, credentials.key)
        self._trust = Trust(credentials.trust, require_hardware)
        self._http = Http(credentials.url, credentials.ca)
        self._attestation: Attestation | None = None

    def attestation(self) -> Attestation:
        """What the verifier says of the GEC. It may have expired: see `has_expired`."""
        return self._retry(self._current)

    def call(self, operation: Mapping[str, Any]) -> Any:
        """One operation, and its result."""
        return self.send([operation]).result()

    def send(
        self,
        operations: Sequence[Mapping[str, Any]],
        personal_data: Sequence[Mark] = (),
        *,
        timeout: float | None = None,
    ) -> Answer:
        """Every attempt sends the same bytes, so the operations take effect at most once."""
        token = None
        # A repeated read gets no rows, and a new one does no harm.
        only_reads = all(_READS & operation.keys() for operation in operations)

        def attempt(deadline: float) -> Answer:
            nonlocal token
            if token is None or only_reads:
                token = self._sign(self._current(deadline), operations, personal_data)
            body = self._fetch("/v1/requests", token, deadline)
            with reading("the acknowledgement"):
                acknowledgement = body["acknowledgement"]
                key_id = acknowledgement["kernel_signature"]["key_id"]
            attestation = self._current(deadline)
            if attestation.key_id != key_id:
                attestation = self._appraise(deadline)
            attestation.check(acknowledgement, token)
            if self._kept is not None:
                self._keep(json.dumps(acknowledgement).encode() + b"\n")
            return Answer(acknowledgement, body.get("rows"))

        return self._retry(attempt, timeout)

    def _keep(self, line: bytes) -> None:
        if self._kept is None:
            return
        try:
            with open(self._kept, "ab", buffering=0, opener=_privately) as file:
                if file.write(line) != len(line):
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                os.fsync(file.fileno())
        except OSError as error:
            why = f"cannot keep acknowledgements in {self._kept}: {error.strerror}"
            raise GecError(why) from error

    def _sign(
        self, gec: Attestation, operations: Sequence[Mapping[str, Any]], marks: Sequence[Mark]
    ) -> str:
        claims: dict[str, Any] = {
            "aud": gec.instance,
            "iat": int(time.time()),
            "jti": str(uuid.uuid4()),
            "operations": [dict(operation) for operation in operations],
        }
        if marks:
            claims["personal_data"] = [
                {"operation": mark.operation, "subject": mark.subject, "fields": list(mark.fields)}
                for mark in marks
            ]
        try:
            token = self._signer.sign(claims)
        except (TypeError, ValueError, RecursionError) as error:
            raise Unsendable(f"the request is not JSON: {error}") from None
        if len(token) > _MAX_REQUEST:
            raise Unsendable(f"a request is at most {_MAX_REQUEST} bytes")
        return token

    def _current(self, deadline: float) -> Attestation:
        known = self._attestation
        return self._appraise(deadline) if known is None or known.has_expired else known

    def _appraise(self, deadline: float) -> Attestation:
        attestation = self._trust.appraise(self._fetch("/v1/attestation", None, deadline))
        self._attestation = attestation
        return attestation

    def _fetch(self, path: str, token: str | None, deadline: float) -> dict[str, Any]:
        status, content = self._http.request(path, token, deadline)
        try:
            body = json.loads(content)
        except (ValueError, RecursionError):
            body = None
        body = body if isinstance(body, dict) else {}
        if body and (status == 200 or isinstance(body.get("acknowledgement"), dict)):
            return body
        code = body.get("code")
        refusal = Refused(code, str(body.get("detail")), False) if isinstance(code, str) else None
        if status in _TRANSIENT:
            raise Unreachable(f"the host is not serving: {refusal or status}") from refusal
        raise refusal or Untrusted(f"the host answered {status}, and not as a GEC does")

    def _retry(self, attempt: Callable[[float], _T], timeout: float | None = None) -> _T:
        timeout = self.timeout if timeout is None else timeout
        deadline, pause = time.monotonic() + timeout, 0.02
        while True:
            try:
                return attempt(deadline)
            except (Unreachable, AttestationExpired) as error:
                if time.monotonic() + 2 * pause >= deadline:
                    raise
                # Once, when it has become clear that this is no hiccup.
                if pause < _LONGEST_PAUSE <= 2 * pause:
                    _log.warning("trying again for up to %g s: %s", timeout, error)
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)
