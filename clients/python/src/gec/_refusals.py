"""The client's own refusals, which the log is to have as well as the GEC's."""

import re
import threading
from collections import Counter
from dataclasses import dataclass
from typing import Any

_NAME = re.compile(r"[A-Za-z0-9\-_.:/@+*]{1,96}")
_IN_A_REQUEST, _MOST_KINDS = 100, 1000


@dataclass(frozen=True)
class Refusal:
    action: str | None
    reason: str
    detail: str | None = None

    def operation(self, session_id: str | None = None, times: int = 1) -> dict[str, Any]:
        action = self.action if _NAME.fullmatch(self.action or "") else None
        detail = self.detail if times == 1 else f"{times} calls. {self.detail or ''}".rstrip()
        terms = {
            "session_id": session_id,
            "action": action,
            "reason": self.reason,
            "detail": detail,
        }
        return {"record_refusal": {name: each for name, each in terms.items() if each is not None}}


class Backlog:
    """Refusals that could not be logged at the time. They go with the agent's next request."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._times: Counter[Refusal] = Counter()

    def add(self, refusal: Refusal, times: int = 1) -> None:
        with self._lock:
            if refusal not in self._times and len(self._times) >= _MOST_KINDS:
                refusal = Refusal(None, refusal.reason)
            self._times[refusal] += times

    def take(self) -> list[tuple[Refusal, int]]:
        if not self._times:
            return []
        with self._lock:
            return [(it, self._times.pop(it)) for it in list(self._times)[:_IN_A_REQUEST]]
