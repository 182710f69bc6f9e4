"""Closes the sessions of calls that had no session around them, while their callers go on."""

import logging
import os
import threading
import time
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gec._client import Client
from gec._errors import GecError, Refused, Unreachable, Unrecorded
from gec._lane import code_of

_log = logging.getLogger("gec")
# Closes that come within this many seconds share one request, and so one round of witnessing.
_LINGER = 0.05
# An object has room for 256 sessions, so callers wait rather than run further ahead than this.
_BATCH = 32
# Seconds for which a receipt is awaited, before the GEC is asked whether the close took effect.
_PATIENCE = 2.0


@dataclass(frozen=True)
class Close:
    client: Client
    terms: dict[str, Any]
    """Of `close_session`."""


class Closer:
    """Its thread is no daemon, so the interpreter does not exit before each close has been tried."""

    def __init__(self) -> None:
        self._reset()
        _CLOSERS.add(self)

    def _reset(self) -> None:
        self._changed = threading.Condition()
        self._queue: list[Close] = []
        # May still be open. They are sent again with the next close.
        self._failed: list[Close] = []
        # Closed, says the enclave, which goes on asking for their receipts by itself.
        self._unconfirmed: list[Close] = []
        self._is_running = self._is_urgent = False

    def add(self, close: Close) -> None:
        with self._changed:
            self._queue += [*self._failed, close]
            self._failed = []
            if len(self._queue) >= _BATCH:
                self._changed.notify_all()
            if self._is_running:
                return
            self._is_running = True
        try:
            threading.Thread(target=self._run, name="gec closer", daemon=False).start()
        except RuntimeError:
            # No thread can start once the interpreter is exiting.
            self._run()
        else:
            if not threading.main_thread().is_alive():
                # Nor is one that did start sure to be waited for.
                self._wait()

    @property
    def is_behind(self) -> bool:
        return len(self._queue) >= _BATCH

    def catch_up(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self.is_behind)

    def flush(self) -> None:
        """Waits for each close and its receipt, for as long as its client tries a request."""
        self._wait()
        with self._changed:
            closes, self._failed, self._unconfirmed = self._failed + self._unconfirmed, [], []
        error = None
        while closes and error is None:
            batch = _take_batch(closes)
            try:
                left = _send(batch, batch[0].client.timeout)
            except GecError as cause:
                left = [(close, cause) for close in batch]
            closes += [close for close, _ in left]
            error = left[0][1] if left else None
        if error is not None:
            with self._changed:
                self._failed += closes
            why = f"the calls are done, but {len(closes)} of their closes are not confirmed"
            raise Unrecorded(f"{why}: {error}") from error

    def _wait(self) -> None:
        with self._changed:
            self._is_urgent = True
            self._changed.notify_all()
            self._changed.wait_for(lambda: not self._is_running)
            self._is_urgent = False

    def _run(self) -> None:
        while True:
            with self._changed:
                if not self._queue:
                    self._is_running = False
                    self._changed.notify_all()
                    return
                self._changed.wait_for(lambda: self._is_urgent or self.is_behind, _LINGER)
                batch = _take_batch(self._queue)
                self._changed.notify_all()
            try:
                self._close(batch)
            except Exception as error:  # noqa: BLE001
                with self._changed:
                    # Whatever waits behind them would take as long to fail.
                    rest, self._queue = self._queue, []
                self._fail([(close, error) for close in batch + rest])

    def _close(self, batch: list[Close]) -> None:
        """Raises only if the GEC cannot be asked. `batch` then holds those that may be open."""
        client, patience = batch[0].client, _PATIENCE
        deadline = time.monotonic() + client.timeout
        while batch:
            try:
                return self._fail(_send(batch, min(patience, client.timeout)))
            except Unreachable:
                if time.monotonic() >= deadline - patience:
                    raise
            # The host's CLOSE_PENDING is only its word. This answer is the enclave's.
            asked = [{"session_status": {"session_id": it.terms["session_id"]}} for it in batch]
            results = client.send(asked).acknowledgement["results"]
            for close, result in zip(list(batch), results, strict=True):
                if _has_closed(result):
                    _log.warning(
                        "session %s is closed, but its record has no confirmed receipt yet; are "
                        "the transparency service and the witnesses up?",
                        close.terms["session_id"],
                    )
                    batch.remove(close)
                    with self._changed:
                        self._unconfirmed.append(close)
            patience *= 2

    def _fail(self, failures: Sequence[tuple[Close, Exception]]) -> None:
        for close, error in failures:
            _log.warning("session %s is not closed: %s", close.terms["session_id"], error)
        with self._changed:
            # One that the enclave refused would only be refused again with each later close.
            self._unconfirmed += [close for close, error in failures if code_of(error)]
            self._failed += [close for close, error in failures if not code_of(error)]


def _take_batch(closes: list[Close]) -> list[Close]:
    """Removes the oldest that can share a request. Renewed credentials have another client."""
    size = 1
    while size < min(len(closes), _BATCH) and closes[size].client is closes[0].client:
        size += 1
    batch, closes[:] = closes[:size], closes[size:]
    return batch


def _has_closed(status: dict[str, Any]) -> bool:
    is_closing = status.get("status", {}).get("phase") == "CLOSING"
    return bool(is_closing or status.get("refused", {}).get("code") == "SESSION_NOT_OPEN")


def _send(batch: Sequence[Close], timeout: float) -> list[tuple[Close, GecError]]:
    """Returns those that the enclave refused to close."""
    operations = [{"close_session": close.terms} for close in batch]
    answer = batch[0].client.send(operations, timeout=timeout)
    refused: list[tuple[Close, GecError]] = []
    for index, close in enumerate(batch):
        try:
            answer.result(index)
        except Refused as refusal:
            if refusal.code != "SESSION_NOT_OPEN":
                refused.append((close, refusal))
    return refused


_CLOSERS: "weakref.WeakSet[Closer]" = weakref.WeakSet()


def _leave_to_the_parent() -> None:
    for closer in _CLOSERS:
        closer._reset()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_to_the_parent)
