"""An agent, and the decorator that governs its tools."""

import functools
import inspect
import os
from collections.abc import Callable, Collection, Mapping
from contextlib import nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar, cast, overload

from gec import frameworks
from gec._client import Client
from gec._closer import Closer
from gec._credentials import Credentials
from gec._errors import CredentialsError
from gec._intent import Personal, action_of
from gec._lane import Lane
from gec._refusals import Backlog
from gec._session import Session
from gec._tool import Guard, name_of

_T = TypeVar("_T")


class Agent:
    """An agent under a GEC. Nothing is sent until a session opens.

    `credentials` is the file that `gec agent add` wrote, by default `$GEC_CREDENTIALS`. It is read
    again for each session, so a renewed mandate needs no restart.

    `timeout` is how long one request is tried for, and `session_timeout` how long a session may be
    idle, and so how long a tool may run, both in seconds. `on_escalation` gets an escalation's id
    when a call begins to wait for a human. For an async tool it runs on another thread.

    `acknowledgements` is a file to which the GEC's signed answers are appended.
    """

    def __init__(
        self,
        credentials: str | os.PathLike[str] | Credentials | None = None,
        *,
        timeout: float = 30,
        session_timeout: int = 3600,
        require_hardware: bool = False,
        on_escalation: Callable[[str], object] | None = None,
        acknowledgements: str | os.PathLike[str] | None = None,
    ) -> None:
        if inspect.iscoroutinefunction(on_escalation):
            raise TypeError("`on_escalation` is not awaited; give a plain function")
        source = credentials or os.environ.get("GEC_CREDENTIALS")
        if not source:
            raise CredentialsError("give the file that `gec agent add` wrote, or GEC_CREDENTIALS")
        self._source = source if isinstance(source, Credentials) else os.path.abspath(source)
        self._connect = functools.partial(
            Client,
            timeout=timeout,
            require_hardware=require_hardware,
            acknowledgements=acknowledgements and os.path.abspath(acknowledgements),
        )
        self._session_timeout, self._on_escalation = session_timeout, on_escalation
        self._current: ContextVar[Session | None] = ContextVar("gec session", default=None)
        self._backlog, self._closer = Backlog(), Closer()
        self.client = self._connect(self._credentials())
        """For the attestation, and for operations that this class does not cover."""

    def _credentials(self) -> Credentials:
        source = self._source
        return source if isinstance(source, Credentials) else Credentials.load(source)

    def _open_lane(self, task: Mapping[str, str]) -> Lane:
        credentials = self._credentials()
        if credentials != self.client.credentials:
            self.client = self._connect(credentials)
        return Lane(self.client, self._backlog, self._session_timeout, task)

    def session(self, *, on_behalf_of: str | None = None) -> Session:
        """One task, for `with` or `async with`. Tools that are called within it act in it.

        `on_behalf_of` names the end user, whom policies see as `context.end_user`.
        """
        return self._session(on_behalf_of, None)

    def _session(self, on_behalf_of: str | None, closer: Closer | None) -> Session:
        return Session(
            self._open_lane, self._backlog, self._current, self._on_escalation, on_behalf_of, closer
        )

    def _session_of_a_call(self) -> "Session | nullcontext[Session]":
        current = self._current.get()
        if current is not None and current.is_open:
            return nullcontext(current)
        return self._session(None, self._closer)

    def _guard(
        self, name: str, personal: Personal, ignore: Collection[str], action: str | None = None
    ) -> Guard:
        return Guard(self._session_of_a_call, action or action_of(name), personal, ignore)

    def flush(self) -> None:
        """Waits until each call that was made outside a session has its SAR and receipt.

        Such a call returns once its outcome is logged, and its session is closed meanwhile. This
        raises `Unrecorded` if a close is still not confirmed, and may be called again.
        """
        self._closer.flush()

    @overload
    def tool(self, function: _T, /) -> _T: ...

    @overload
    def tool(
        self,
        /,
        *,
        name: str | None = None,
        action: str | None = None,
        personal: Personal | None = None,
        ignore: Collection[str] = (),
    ) -> Callable[[_T], _T]: ...

    def tool(
        self,
        function: _T | None = None,
        /,
        *,
        name: str | None = None,
        action: str | None = None,
        personal: Personal | None = None,
        ignore: Collection[str] = (),
    ) -> _T | Callable[[_T], _T]:
        """Makes a function, plain or async, run only on a permit, and records its outcome.

        Cedar sees the action `tool:<name>`, unless `action` gives another, and the arguments but
        for those in `ignore` as `context.metadata`. `personal` maps each argument that names a
        person to the other arguments that are their data. Outside a session, each call has its own.

        It also takes a framework's tool object, and returns a copy as `govern` does.
        """

        def decorate(tool: _T) -> _T:
            guard = self._guard(name or name_of(tool), personal or {}, ignore, action)
            if frameworks.is_tool_object(tool):
                return cast(_T, frameworks.govern_tool(tool, guard))
            return cast(_T, guard.wrap(cast(Callable[..., Any], tool)))

        return decorate if function is None else decorate(function)

    def govern(
        self,
        tools: _T,
        /,
        *,
        personal: Mapping[str, Personal] | None = None,
        ignore: Mapping[str, Collection[str]] | None = None,
    ) -> _T:
        """Governed copies of a framework's tools: of one, of a list, or of a Pydantic AI toolset.

        A call that is not run gives the model a message that says why, and the run goes on.
        `personal` and `ignore` map a tool's name to what `tool` takes.
        """
        guards = frameworks.Guards(self._guard, personal or {}, ignore or {})
        return cast(_T, frameworks.govern(tools, guards))
