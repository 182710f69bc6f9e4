"""One session at the GEC. It holds one intent at a time, so a `Session` may need several."""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timezone
from typing import Any

from gec._client import Client, Mark
from gec._errors import GecError, Refused


def code_of(error: BaseException) -> str | None:
    """The code of a refusal that the enclave signed. The host's word changes no session's state."""
    return error.code if isinstance(error, Refused) and error.acknowledged else None


class Lane:
    def __init__(self, client: Client, idle_timeout: int, task: Mapping[str, str]) -> None:
        self.client = client
        terms = {"mandate": client.credentials.mandate, "timeout_seconds": idle_timeout, **task}
        try:
            self._opened = client.call({"open_session": terms})
        except Refused as refusal:
            if not (refusal.acknowledged and "task_id" in refusal.detail):
                raise
            # The enclave of an earlier release knows no tasks, and compares no arguments.
            del terms["task_id"]
            self._opened = client.call({"open_session": terms})
        self._is_current = "task_id" in self._opened
        self.id: str = self._opened["session_id"]
        self._step = 0
        self._intent: tuple[str, str, dict[str, Any]] | None = None
        # An outcome that the GEC has not taken yet. It goes ahead of the next operation.
        self._owed: dict[str, Any] | None = None

    def submit(self, action: str, metadata: dict[str, Any], marks: Sequence[Mark]) -> Any:
        self._step += 1
        self._intent = (str(uuid.uuid4()), action, metadata)
        now = datetime.now(timezone.utc).isoformat(timespec="milliseconds")
        intent = {
            "idp_id": self._intent[0],
            "session_id": self.id,
            "so_id": self._opened["so_id"],
            "mandate_id": self._opened["mandate_id"],
            "step_sequence": self._step,
            "requested_action": action,
            "hem_urgency": "NONE",
            "timestamp": now.replace("+00:00", "Z"),
            "metadata": metadata,
        }
        return self._send({"submit_intent": intent}, marks)

    def status(self) -> Any:
        return self._send({"session_status": {"session_id": self.id}})

    def is_permitted(self, status: Any) -> bool:
        is_ours = self._intent is not None and status["idp_id"] == self._intent[0]
        return is_ours and status["phase"] == "PERMITTED"

    def owe(self, failure: str | None) -> None:
        """Notes how the latest intent ended, for the next request to carry.

        An older outcome that is still owed means that the latest intent got no permit, and so stays.
        """
        if self._intent is not None and self._owed is None:
            idp_id, action, metadata = self._intent
            about = {"session_id": self.id, "idp_id": idp_id}
            if failure is None:
                used = {"metadata": metadata} if self._is_current else {}
                self._owed = {"record_transition": {**about, "action": action, **used}}
            else:
                self._owed = {"record_failure": {**about, "detail": failure}}
        self._intent = None

    def record(self, failure: str | None) -> None:
        self.owe(failure)
        self._send(None)

    @property
    def owes(self) -> bool:
        return self._owed is not None

    def terms_of_close(self, reason: str, *, end_task: bool) -> dict[str, Any]:
        ending = {"end_task": True} if end_task and self._is_current else {}
        return {"session_id": self.id, "close_reason": reason, **ending}

    def close(self, terms: dict[str, Any]) -> str | None:
        """Returns the SAR's id, or None if the GEC had closed the session already."""
        try:
            closed = self._send({"close_session": terms})
        except GecError as error:
            if code_of(error) == "SESSION_NOT_OPEN":
                return None
            raise
        return str(closed["sar_id"])

    def _send(self, operation: dict[str, Any] | None, marks: Sequence[Mark] = ()) -> Any:
        """Returns the last result. Sending an outcome twice is safe: a permit ends only once."""
        operations = [each for each in (self._owed, operation) if each is not None]
        last = len(operations) - 1
        answer = self.client.send(operations, [replace(mark, operation=last) for mark in marks])
        first = answer.acknowledgement["results"][0]
        if first.get("refused", {}).get("code") != "HEM_PENDING_ACTIVE":
            self._owed = None
        return answer.result(last)
