"""An agent, and the decorator that governs its tools."""

import functools
import inspect
import os
from collections.abc import Callable, Collection, Mapping
from contextlib import AsyncExitStack, ExitStack
from contextvars import ContextVar
from typing import Any, TypeVar, cast, overload

from gec._client import Client
from gec._closer import Closer
from gec._credentials import Credentials
from gec._errors import CredentialsError, GecError, PartlyRun, Unrecorded, Unsendable
from gec._intent import Personal, action_of
from gec._lane import Lane
from gec._session import Session

_F = TypeVar("_F", bound=Callable[..., Any])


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
        self._closer = Closer()
        self.client = self._connect(self._credentials())
        """For the attestation, and for operations that this class does not cover."""

    def _credentials(self) -> Credentials:
        source = self._source
        return source if isinstance(source, Credentials) else Credentials.load(source)

    def _open_lane(self, task: Mapping[str, str]) -> Lane:
        credentials = self._credentials()
        if credentials != self.client.credentials:
            self.client = self._connect(credentials)
        return Lane(self.client, self._session_timeout, task)

    def session(self, *, on_behalf_of: str | None = None) -> Session:
        """One task, for `with` or `async with`. Tools that are called within it act in it.

        `on_behalf_of` names the end user, whom policies see as `context.end_user`.
        """
        return Session(self._open_lane, self._current, self._on_escalation, on_behalf_of)

    def _session_of_one_call(self) -> Session:
        return Session(self._open_lane, self._current, self._on_escalation, closer=self._closer)

    def flush(self) -> None:
        """Waits until each call that was made outside a session has its SAR and receipt.

        Such a call returns once its outcome is logged, and its session is closed meanwhile. This
        raises `Unrecorded` if a close is still not confirmed, and may be called again.
        """
        self._closer.flush()

    @overload
    def tool(self, function: _F, /) -> _F: ...

    @overload
    def tool(
        self,
        /,
        *,
        name: str | None = None,
        action: str | None = None,
        personal: Personal | None = None,
        ignore: Collection[str] = (),
    ) -> Callable[[_F], _F]: ...

    def tool(
        self,
        function: _F | None = None,
        /,
        *,
        name: str | None = None,
        action: str | None = None,
        personal: Personal | None = None,
        ignore: Collection[str] = (),
    ) -> _F | Callable[[_F], _F]:
        """Makes a function, plain or async, run only on a permit, and records its outcome.

        Cedar sees the action `tool:<name>`, unless `action` gives another, and the arguments but
        for those in `ignore` as `context.metadata`. `personal` maps each argument that names a
        person to the other arguments that are their data. Outside a session, each call has its own.
        """

        def decorate(function: _F) -> _F:
            cedar_action = action or action_of(name or function.__name__)
            return self._govern(function, cedar_action, personal or {}, ignore)

        return decorate if function is None else decorate(function)

    def _govern(self, function: _F, action: str, personal: Personal, ignore: Collection[str]) -> _F:
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError("a generator would run after its permit had ended; return a list")
        bind = _binder(inspect.signature(function), personal, ignore)

        def within() -> Session | None:
            session = self._current.get()
            return session if session is not None and session.is_open else None

        @functools.wraps(function)
        def governed(*args: Any, **kwargs: Any) -> Any:
            arguments = bind(args, kwargs)
            with _Result(action) as result, ExitStack() as stack:
                session = within() or stack.enter_context(self._session_of_one_call())
                with session.action(action, arguments, personal=personal):
                    result.has_begun = True
                    return result.keep(_finished(function(*args, **kwargs)))

        @functools.wraps(function)
        async def governed_async(*args: Any, **kwargs: Any) -> Any:
            arguments = bind(args, kwargs)
            with _Result(action) as result:
                async with AsyncExitStack() as stack:
                    session = within() or await stack.enter_async_context(
                        self._session_of_one_call()
                    )
                    async with session.action(action, arguments, personal=personal):
                        result.has_begun = True
                        return result.keep(await function(*args, **kwargs))

        return cast(_F, governed_async if inspect.iscoroutinefunction(function) else governed)


def _finished(result: object) -> object:
    if inspect.iscoroutine(result):
        result.close()
        raise TypeError("the tool returned a coroutine; decorate the `async def` itself")
    return result


class _Result:
    """Once the tool has begun, no error may look as though it had not run."""

    def __init__(self, action: str) -> None:
        self._action = action
        self.has_begun = False
        self._kept: list[object] = []

    def keep(self, result: object) -> object:
        self._kept.append(result)
        return result

    def __enter__(self) -> "_Result":  # noqa: PYI034
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if not self.has_begun or not isinstance(error, GecError):
            return
        if not self._kept:
            raise PartlyRun(f"`{self._action}` had begun when it met this: {error}") from error
        if isinstance(error, Unrecorded):
            error.result = self._kept[0]


def _binder(
    signature: inspect.Signature, personal: Personal, ignore: Collection[str]
) -> Callable[[tuple[Any, ...], dict[str, Any]], dict[str, object]]:
    """Makes the function that names a call's arguments, with their defaults."""
    parameters = signature.parameters
    rest = next((name for name, p in parameters.items() if p.kind is p.VAR_KEYWORD), None)
    if isinstance(ignore, str) or any(isinstance(others, str) for others in personal.values()):
        raise TypeError("`ignore` and each value of `personal` must be a list of names")
    marked = {*personal, *(name for others in personal.values() for name in others)}
    # A misspelt name would leave personal data unmarked.
    if rest is None and (unknown := {*ignore, *marked} - parameters.keys()):
        raise TypeError(f"the tool has no argument {min(unknown)!r}")
    if rest in marked:
        raise TypeError(f"`personal` cannot take **{rest}; name the arguments that go in it")
    left_out = {*ignore, *({"self", "cls"} & set(list(parameters)[:1]))}

    def bind(args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, object]:
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        arguments = dict(bound.arguments)
        further = arguments.pop(rest) if rest else {}
        if rest in ignore:
            further = {}
        if twice := arguments.keys() & further.keys():
            raise Unsendable(f"the argument {min(twice)!r} is given twice")
        return {name: each for name, each in (arguments | further).items() if name not in left_out}

    return bind
