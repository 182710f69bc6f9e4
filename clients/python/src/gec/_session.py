"""Sessions, and the actions within them."""

import logging
import threading
import time
import uuid
from collections.abc import Callable, Mapping
from contextvars import ContextVar, Token
from decimal import Decimal
from typing import Any

from gec import _threads
from gec._arguments import metadata_of, plain_of, unsendable
from gec._closer import Close, Closer
from gec._errors import (
    Denied,
    GecError,
    Limit,
    Redirected,
    Refused,
    Terminated,
    Undecided,
    Unreachable,
    Unrecorded,
    Unsendable,
    Untrusted,
)
from gec._intent import Personal, marks_of
from gec._lane import Lane, code_of
from gec._outcome import NOT_BEGUN, Outcome, bytes_of, outcome_of
from gec._recognise import is_interrupt
from gec._refusals import Backlog, Refusal

_log = logging.getLogger("gec")
_NO_RESULT = object()
# Each poll is an entry in the log, so they slow down as the wait goes on.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.2, 5.0
# A wait for a human outlasts a restart of the GEC that takes less than this.
_OUTAGE = 60
_SESSIONS_ON_AN_OBJECT = 256


class Session:
    """A task: a run of actions that ends in a signed Session Audit Record (SAR).

    Use `Agent.session`. Actions in turn share one session at the GEC. One that overlaps another
    gets a second, as does one that finds the first full or timed out. Rules count over them all.
    """

    def __init__(
        self,
        open_lane: Callable[[Mapping[str, str]], Lane],
        backlog: Backlog,
        current: "ContextVar[Session | None]",
        on_escalation: Callable[[str], object] | None,
        on_behalf_of: str | None = None,
        closer: Closer | None = None,
    ) -> None:
        self._backlog, self._closer = backlog, closer
        self.sar_ids: list[str] = []
        """Of the sessions that this has closed."""
        self.is_open = False
        self._opener, self._current, self._on_escalation = open_lane, current, on_escalation
        self._lock = threading.Lock()
        self._idle: list[Lane] = []
        self._retired: list[Lane] = []
        self._unclosed: set[Lane] = set()
        self._task = {} if on_behalf_of is None else {"on_behalf_of": on_behalf_of}
        self._token: Token[Session | None] | None = None

    def action(
        self,
        action: str,
        metadata: Mapping[str, object] | None = None,
        *,
        personal: Personal | None = None,
    ) -> "Action":
        """A block that is entered only on a permit. `action` is as Cedar sees it."""
        return Action(self, action, metadata or {}, personal or {})

    def __enter__(self) -> "Session":  # noqa: PYI034
        self._open()
        self._token = self._current.set(self)
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._leave_context()
        self._close(_is_failure(error))

    async def __aenter__(self) -> "Session":  # noqa: PYI034
        if self._closer is None:
            await _threads.begin(lambda _: self._open(), lambda: self._close(True))
        else:
            self._open()
        self._token = self._current.set(self)
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._leave_context()
        await _threads.finish(lambda: self._close(_is_failure(error)))

    def _open(self) -> None:
        if self.is_open:
            raise RuntimeError("the session is open already")
        self._task = {**self._task, "task_id": str(uuid.uuid4())}
        # The session of one call opens with its action, so that a failure names the action.
        if self._closer is None:
            self._idle.append(self._open_lane())
        self.is_open = True

    def _open_lane(self) -> Lane:
        if self._closer is not None:
            self._closer.catch_up()
        lane = self._opener(self._task)
        with self._lock:
            self._unclosed.add(lane)
        return lane

    def _leave_context(self) -> None:
        token, self._token = self._token, None
        try:
            if token is not None:
                self._current.reset(token)
        except ValueError:
            # Entered in another context, where tools will find it closed.
            pass

    def _close(self, failed: bool) -> None:
        with self._lock:
            self.is_open = False
            lanes, self._idle, self._retired = self._idle + self._retired, [], []
        errors = [error for lane in lanes if (error := self._close_lane(lane, failed))]
        # The caller's own exception matters more.
        if errors and not failed:
            raise Unrecorded(
                f"the session's work is done, but it is open: {errors[0]}"
            ) from errors[0]

    def _close_lane(self, lane: Lane, failed: bool) -> GecError | None:
        with self._lock:
            self._unclosed.discard(lane)
            is_last = not self.is_open and not self._unclosed
        terms = lane.terms_of_close("ERROR" if failed else "NORMAL_COMPLETION", end_task=is_last)
        # An outcome is never left for later, nor is the withdrawal of an escalation.
        if self._closer is not None and not lane.owes:
            self._closer.add(Close(lane.client, terms))
            return None
        try:
            if sar_id := lane.close(terms):
                self.sar_ids.append(sar_id)
        except GecError as error:
            _log.warning("session %s is not closed: %s", lane.id, error)
            return error
        return None

    def _take(self) -> Lane:
        with self._lock:
            if not self.is_open:
                raise RuntimeError("the session is not open; use it in a `with` statement")
            if self._idle:
                return self._idle.pop()
        lane = self._open_lane()
        if not self.is_open:
            # The task has ended meanwhile, and what it had counted may be forgotten.
            self._close_lane(lane, False)
            raise RuntimeError("the session was closed before the action had begun")
        return lane

    def _give_back(self, lane: Lane) -> None:
        with self._lock:
            if self.is_open:
                self._idle.append(lane)
                return
        self._close_lane(lane, False)

    def _retire(self, lane: Lane, *, close_now: bool = True) -> None:
        if (not close_now and self.is_open) or self._close_lane(lane, False):
            with self._lock:
                self._retired.append(lane)

    def _abandon(self, lane: Lane, cause: BaseException) -> None:
        """For an intent whose fate is unknown. Closing the session withdraws any escalation."""
        lane.owe(NOT_BEGUN)
        self._retire(lane, close_now=not isinstance(cause, Unreachable))


class Action:
    """Entering it gets a permit. Leaving it records a transition, or what the exception means."""

    def __init__(
        self, session: Session, action: str, arguments: Mapping[str, object], personal: Personal
    ) -> None:
        self.result: object = _NO_RESULT
        """Set it within the block, and the log gets its salted hash and its size."""
        self._session, self._action, self._arguments = session, action, arguments
        self._lane: Lane | None = None
        self._unsendable: Unsendable | None = None
        try:
            self._plain = plain_of(arguments)
            self._marks = marks_of(personal, self._plain)
        except Unsendable as error:
            # Raised on entry, where there is a session to log it in.
            self._unsendable = error

    def __enter__(self) -> "Action":  # noqa: PYI034
        self._begin(threading.Event())
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if error is not None:
            return self._end(outcome_of(error), has_raised=True)
        result = None if self.result is _NO_RESULT else bytes_of(self.result)
        self._end(Outcome("done", result=result), has_raised=False)

    async def __aenter__(self) -> "Action":  # noqa: PYI034
        await _threads.begin(self._begin, lambda: self._end(NOT_BEGUN, has_raised=True))
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        await _threads.finish(lambda: self.__exit__(kind, error, trace))

    def _begin(self, cancelled: threading.Event) -> None:
        if self._lane is not None:
            raise RuntimeError("the action is in progress already")
        try:
            self._lane = lane = self._await_permit(cancelled)
        except (Unreachable, Untrusted, Refused) as error:
            if code_of(error) is None:
                reason = "GEC_UNTRUSTED" if isinstance(error, Untrusted) else "NO_DECISION"
                self._session._backlog.add(Refusal(self._action, reason))
            raise
        try:
            # A list or a dict may have been changed while the decision was awaited.
            if plain_of(self._arguments) != self._plain:
                raise unsendable("an argument", "changed after the GEC had seen it")
        except BaseException as error:
            if isinstance(error, Unsendable):
                lane.refuse(Refusal(self._action, "ARGUMENTS_CHANGED"))
            self._end(NOT_BEGUN, has_raised=True)
            raise

    def _await_permit(self, cancelled: threading.Event) -> Lane:
        lane, decided = self._submit()
        if decided["decision"] == "HEM_ROUTED":
            self._await_human(lane, decided["hem_id"], cancelled)
        elif decided["decision"] != "PERMIT":
            self._session._give_back(lane)
            rule = decided.get("record_id") or decided.get("policy_reference")
            failed = decided.get("evaluation_failed", False)
            raise Denied(self._action, decided["deny_code"], rule, _limit_in(decided), failed)
        return lane

    def _submit(self) -> tuple[Lane, Any]:
        session, tried = self._session, 0
        while True:
            lane = session._take()
            try:
                if self._unsendable is not None:
                    raise self._unsendable
                metadata = metadata_of(self._plain, has_stand_ins=lane.is_current)
                return lane, lane.submit(self._action, metadata, self._marks)
            except Unsendable as error:
                try:
                    lane.refuse(Refusal(self._action, "ARGUMENTS_INVALID", error.logged))
                finally:
                    session._give_back(lane)
                raise
            except BaseException as error:
                code = code_of(error)
                if code in ("SESSION_NOT_OPEN", "SESSION_FULL"):
                    # If a revocation ended it, the GEC will refuse to open another.
                    session._retire(lane)
                    if (tried := tried + 1) <= _SESSIONS_ON_AN_OBJECT:
                        continue
                elif code is None:
                    session._abandon(lane, error)
                else:
                    session._give_back(lane)
                raise

    def _await_human(self, lane: Lane, hem_id: str, cancelled: threading.Event) -> None:
        session = self._session
        try:
            status = self._poll(lane, hem_id, cancelled)
        except BaseException as error:
            session._abandon(lane, error)
            raise
        if status and lane.is_permitted(status):
            return
        if status and status["phase"] == "READY":
            session._give_back(lane)
            if overruled := status.get("overruled"):
                rule = overruled["policy_reference"]
                raise Denied(self._action, "POLICY_DENY", rule, _limit_in(overruled))
            if status["last_hem_decision"] != "REDIRECT":
                raise Refused("IDP_MISSING", "it was approved, but its permit has expired", False)
            redirected = Redirected(self._action, hem_id)
            redirected.instead = status["redirect_action"]
            raise redirected
        session._retire(lane)
        try:
            # A closed session cannot be asked why it ended, but a termination revokes the mandate.
            session._give_back(session._open_lane())
        except Refused as refusal:
            if code_of(refusal) == "MANDATE_REVOKED":
                raise Terminated(self._action, hem_id) from None
            raise
        raise Undecided(self._action, hem_id)

    def _poll(self, lane: Lane, hem_id: str, cancelled: threading.Event) -> Any:
        """Returns the session's status once it waits no more, or None if it has been closed."""
        if self._session._on_escalation is None:
            _log.warning("%s waits for a human to decide escalation %s", self._action, hem_id)
        else:
            self._session._on_escalation(hem_id)
        started = heard = time.monotonic()
        while self._session.is_open:
            pause = (time.monotonic() - started) / 10
            if cancelled.wait(min(max(pause, _SHORTEST_PAUSE), _LONGEST_PAUSE)):
                break
            try:
                status = lane.status()
            except GecError as error:
                if code_of(error) == "SESSION_NOT_OPEN":
                    return None
                if not isinstance(error, Unreachable) or time.monotonic() - heard > _OUTAGE:
                    raise
                continue
            if status["phase"] != "HEM_PENDING_ACTIVE":
                return status
            heard = time.monotonic()
        raise Undecided(self._action, hem_id)

    def _end(self, outcome: Outcome, *, has_raised: bool) -> None:
        lane, self._lane = self._lane, None
        if lane is None:
            return
        try:
            lane.record(outcome)
        except GecError as error:
            # The caller's own exception matters more.
            if not has_raised:
                raise Unrecorded(
                    f"`{self._action}` was done but is not recorded: {error}"
                ) from error
            _log.warning("the outcome of %s is not recorded: %s", self._action, error)
        finally:
            self._session._give_back(lane)


def _is_failure(error: BaseException | None) -> bool:
    return error is not None and not is_interrupt(error)


def _limit_in(denial: Mapping[str, Any]) -> Limit | None:
    limit = denial.get("limit")
    if limit is None:
        return None
    history, total = limit["history"], Decimal(limit["total"])
    return Limit(
        history["name"], history["measure"], history["per"], history["window_seconds"], total
    )
