"""Runs a tool's calls under a permit, and wraps a function so that its calls are."""

import functools
import inspect
from collections.abc import Awaitable, Callable, Collection, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

from gec._arguments import Invalid
from gec._errors import GecError, PartlyRun, Unrecorded
from gec._intent import Personal
from gec._recognise import annotations_of, is_context, is_injected
from gec._session import Session

OnError = Callable[[GecError], object]
"""Gives the call's result in place of an error, or raises what a framework expects."""


def _raise(error: GecError) -> object:
    raise error


def name_of(tool: object) -> str:
    name = getattr(tool, "__name__", None) or getattr(tool, "name", None)
    if not isinstance(name, str):
        hint = "a callable can be given one with `agent.tool(name=...)`"
        raise TypeError(f"a {type(tool).__name__} is no tool with a name; {hint}")
    return name


@dataclass(frozen=True)
class Guard:
    session: Callable[[], "Session | nullcontext[Session]"]
    action: str
    personal: Personal
    ignore: Collection[str]

    def __post_init__(self) -> None:
        if any(isinstance(names, str) for names in (self.ignore, *self.personal.values())):
            raise TypeError("`ignore` and each value of `personal` must be a list of names")

    @property
    def _marked(self) -> set[str]:
        return {*self.personal, *(name for names in self.personal.values() for name in names)}

    def check_names(self, arguments: Collection[str]) -> None:
        """A misspelt name would leave personal data unmarked."""
        if unknown := {*self.ignore, *self._marked} - set(arguments):
            raise TypeError(f"the tool has no argument {min(unknown)!r}")

    def _shown(self, arguments: Mapping[str, object]) -> dict[str, object]:
        return {
            name: value
            for name, value in arguments.items()
            if name not in self.ignore and not is_context(value)
        }

    def call(
        self, arguments: Mapping[str, object], run: Callable[[], object], on_error: OnError
    ) -> Any:
        try:
            with (
                _Progress(self.action) as progress,
                self.session() as session,
                session.action(self.action, self._shown(arguments), personal=self.personal) as it,
            ):
                progress.has_begun = True
                it.result = progress.keep(_finished(run()))
                return it.result
        except GecError as error:
            return on_error(error)

    async def call_async(
        self, arguments: Mapping[str, object], run: Callable[[], Awaitable[Any]], on_error: OnError
    ) -> Any:
        shown = self._shown(arguments)
        try:
            with _Progress(self.action) as progress:
                async with (
                    self.session() as session,
                    session.action(self.action, shown, personal=self.personal) as it,
                ):
                    progress.has_begun = True
                    it.result = progress.keep(await run())
                    return it.result
        except GecError as error:
            return on_error(error)

    def wrap(
        self,
        function: Callable[..., Any],
        on_error: OnError = _raise,
        injected: Collection[str] = (),
        rename: Mapping[str, str] | None = None,
    ) -> Callable[..., Any]:
        """`injected` names parameters that are no arguments, beside those whose types say so."""
        if not callable(function):
            raise TypeError(
                f"a {type(function).__name__} is no function, and no tool that is known"
            )
        bodies = (function, type(function).__call__)
        if any(inspect.isgeneratorfunction(it) or inspect.isasyncgenfunction(it) for it in bodies):
            raise TypeError("a generator would run after its permit had ended; return a list")
        bind = self._binder(function, injected, rename or {})

        def governed(*args: Any, **kwargs: Any) -> Any:
            return self.call(bind(args, kwargs), lambda: function(*args, **kwargs), on_error)

        async def governed_async(*args: Any, **kwargs: Any) -> Any:
            arguments = bind(args, kwargs)
            return await self.call_async(arguments, lambda: function(*args, **kwargs), on_error)

        is_async = any(map(inspect.iscoroutinefunction, bodies))
        wrapper: Callable[..., Any] = governed_async if is_async else governed
        functools.update_wrapper(wrapper, function)
        if not inspect.isroutine(function):
            # The frameworks read these to build a schema, and to know what to inject.
            wrapper.__annotations__ = annotations_of(function)
        return wrapper

    def _binder(
        self, function: Callable[..., Any], injected: Collection[str], rename: Mapping[str, str]
    ) -> Callable[[tuple[Any, ...], dict[str, Any]], dict[str, object]]:
        """Makes the function that names a call's arguments, with their defaults."""
        signature = inspect.signature(function)
        parameters = signature.parameters
        rest = next((name for name, p in parameters.items() if p.kind is p.VAR_KEYWORD), None)
        if rest is None:
            self.check_names([rename.get(name, name) for name in parameters])
        if rest in self._marked:
            raise TypeError(f"`personal` cannot take **{rest}; name the arguments that go in it")

        # At the first call, when the names in the annotations have been defined.
        @functools.cache
        def left_out() -> set[str]:
            typed = (name for name, it in annotations_of(function).items() if is_injected(it))
            return {*injected, *typed, *({"self", "cls"} & set(list(parameters)[:1]))}

        def bind(args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, object]:
            bound = signature.bind(*args, **kwargs)
            bound.apply_defaults()
            arguments = dict(bound.arguments)
            further = arguments.pop(rest) if rest else {}
            for name, value in () if rest in self.ignore else further.items():
                arguments[name] = Invalid("is given twice") if name in arguments else value
            hidden = left_out()
            return {
                rename.get(name, name): it for name, it in arguments.items() if name not in hidden
            }

        return bind


def _finished(result: object) -> object:
    if inspect.iscoroutine(result):
        result.close()
        raise TypeError("the tool returned a coroutine; decorate the `async def` itself")
    return result


class _Progress:
    """Once the tool has begun, no error may look as though it had not run."""

    def __init__(self, action: str) -> None:
        self._action = action
        self.has_begun = False
        self._kept: list[object] = []

    def keep(self, result: object) -> object:
        self._kept.append(result)
        return result

    def __enter__(self) -> "_Progress":  # noqa: PYI034
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if not self.has_begun or not isinstance(error, GecError):
            return
        if not self._kept:
            raise PartlyRun(f"`{self._action}` had begun when it met this: {error}") from error
        if isinstance(error, Unrecorded):
            error.result = self._kept[0]
