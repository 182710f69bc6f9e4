"""One session at the GEC. It holds one intent at a time, so a `Session` may need several."""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timezone
from typing import Any

from gec._client import Client, Mark
from gec._errors import GecError, Refused
from gec._outcome import Outcome, output_of
from gec._refusals import Backlog, Refusal


def code_of(error: BaseException) -> str | None:
    """The code of a refusal that the enclave signed. The host's word changes no session's state."""
    return error.code if isinstance(error, Refused) and error.acknowledged else None


@dataclass
class _Intent:
    id: str
    action: str
    metadata: dict[str, Any]
    subjects: list[str]
    keeps_result: bool = False


class Lane:
    def __init__(
        self, client: Client, backlog: Backlog, idle_timeout: int, task: Mapping[str, str]
    ) -> None:
        self.client, self._backlog = client, backlog
        terms = {"mandate": client.credentials.mandate, "timeout_seconds": idle_timeout, **task}
        try:
            self._opened = client.call({"open_session": terms})
        except Refused as refusal:
            if not (refusal.acknowledged and "task_id" in refusal.detail):
                raise
            # The enclave of an earlier release knows no tasks, and compares no arguments.
            del terms["task_id"]
            self._opened = client.call({"open_session": terms})
        self.is_current = "task_id" in self._opened
        """False for release 0.2.0, which also logs no result, refusal or unknown outcome."""
        self.id: str = self._opened["session_id"]
        self._step = 0
        self._intent: _Intent | None = None
        # An outcome that the GEC has not taken yet. It goes ahead of the next operation.
        self._owed: dict[str, Any] | None = None
        # Whose data its result is, so that an erasure finds that too.
        self._owed_subjects: list[str] = []

    def submit(self, action: str, metadata: dict[str, Any], marks: Sequence[Mark]) -> Any:
        self._step += 1
        subjects = [mark.subject for mark in marks]
        self._intent = declared = _Intent(str(uuid.uuid4()), action, metadata, subjects)
        now = datetime.now(timezone.utc).isoformat(timespec="milliseconds")
        intent = {
            "idp_id": declared.id,
            "session_id": self.id,
            "so_id": self._opened["so_id"],
            "mandate_id": self._opened["mandate_id"],
            "step_sequence": self._step,
            "requested_action": action,
            "hem_urgency": "NONE",
            "timestamp": now.replace("+00:00", "Z"),
            "metadata": metadata,
        }
        decided = self._send({"submit_intent": intent}, marks)
        declared.keeps_result = decided.get("keep_result") is True
        return decided

    def refuse(self, refusal: Refusal) -> None:
        """Logs it now, or else with a later request."""
        try:
            if self.is_current:
                self._send(refusal.operation(self.id))
        except GecError:
            self._backlog.add(refusal)

    def status(self) -> Any:
        return self._send({"session_status": {"session_id": self.id}})

    def is_permitted(self, status: Any) -> bool:
        is_ours = self._intent is not None and status["idp_id"] == self._intent.id
        return is_ours and status["phase"] == "PERMITTED"

    def owe(self, outcome: Outcome) -> None:
        """Notes how the latest intent ended, for the next request to carry.

        An older outcome that is still owed means that the latest intent got no permit, and so stays.
        """
        if self._intent is not None and self._owed is None:
            self._owed = self._report(self._intent, outcome)
            self._owed_subjects = self._intent.subjects if self._intent.keeps_result else []
        self._intent = None

    def _report(self, intent: _Intent, outcome: Outcome) -> dict[str, Any]:
        terms: dict[str, Any] = {"session_id": self.id, "idp_id": intent.id}
        if outcome.detail is not None:
            terms["detail"] = outcome.detail
        if outcome.kind == "failed":
            return {"record_failure": terms}
        if outcome.kind == "unknown":
            if self.is_current:
                return {"record_unknown": terms}
            # All that an earlier release can show is a permit that was never ended.
            return {"close_session": self.terms_of_close("ERROR", end_task=False)}
        terms["action"] = intent.action
        if self.is_current:
            terms["metadata"] = intent.metadata
            if outcome.result is not None:
                key, keeps = self.client.credentials.key, intent.keeps_result
                terms["output"] = output_of(outcome.result, key, intent.id, with_content=keeps)
        return {"record_transition": terms}

    def record(self, outcome: Outcome) -> None:
        self.owe(outcome)
        self._send(None)

    @property
    def owes(self) -> bool:
        return self._owed is not None

    def terms_of_close(self, reason: str, *, end_task: bool) -> dict[str, Any]:
        ending = {"end_task": True} if end_task and self.is_current else {}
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
        late = self._backlog.take() if self.is_current else []
        operations = [refusal.operation(times=times) for refusal, times in late]
        operations += [each for each in (self._owed, operation) if each is not None]
        last = len(operations) - 1
        placed = [Mark(subject, operation=len(late)) for subject in self._owed_subjects]
        placed += [replace(mark, operation=last) for mark in marks]
        try:
            answer = self.client.send(operations, placed)
        except BaseException:
            for refusal, times in late:
                self._backlog.add(refusal, times)
            raise
        first = answer.acknowledgement["results"][len(late)]
        if first.get("refused", {}).get("code") != "HEM_PENDING_ACTIVE":
            self._owed, self._owed_subjects = None, []
        return answer.result(last)
