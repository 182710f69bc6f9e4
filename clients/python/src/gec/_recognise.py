"""Tells the frameworks' own types by package and name, so that none has to be imported."""

import functools
import inspect
import types
import typing
from collections.abc import Callable
from typing import Any

_Names = frozenset[tuple[str, str]]

_CONTEXTS: _Names = frozenset(
    {
        ("agents", "RunContextWrapper"),
        ("langchain_core", "BaseCallbackManager"),
        ("langchain_core", "BaseRunManager"),
        ("langchain_core", "_DirectlyInjectedToolArg"),
        ("langgraph", "BaseStore"),
        ("langgraph", "Runtime"),
        ("pydantic_ai", "RunContext"),
    }
)
_INTERRUPTS: _Names = frozenset(
    {
        ("langgraph", "GraphBubbleUp"),
        ("pydantic_ai", "ApprovalRequired"),
        ("pydantic_ai", "CallDeferred"),
    }
)


def lineage(kind: type) -> _Names:
    """The package and name of a class, and of each of its bases."""
    return frozenset((str(it.__module__).partition(".")[0], it.__name__) for it in kind.__mro__)


@functools.lru_cache(maxsize=256)
def _is_context_type(kind: type) -> bool:
    return bool(lineage(kind) & _CONTEXTS)


def is_context(value: object) -> bool:
    """A model writes only JSON, so it cannot hide an argument by making it one of these."""
    kind: type = type(value)
    return _is_context_type(kind)


def is_interrupt(error: BaseException) -> bool:
    return bool(lineage(type(error)) & _INTERRUPTS)


def is_injected(annotation: object) -> bool:
    """Whether LangChain fills a parameter of this type, perhaps with plain data."""
    if isinstance(annotation, type) and typing.get_origin(annotation) is None:
        return ("langchain_core", "RunnableConfig") in lineage(annotation)
    if typing.get_origin(annotation) is not typing.Annotated:
        return False
    marks = (it if isinstance(it, type) else type(it) for it in typing.get_args(annotation)[1:])
    return any(("langchain_core", "InjectedToolArg") in lineage(mark) for mark in marks)


def annotations_of(function: Callable[..., Any]) -> dict[str, Any]:
    """Each on its own, since one that is imported only for type checking cannot be resolved."""
    inner = inspect.unwrap(function)
    while isinstance(inner, functools.partial):
        inner = inspect.unwrap(inner.func)
    names = getattr(inner if inspect.isroutine(inner) else type(inner).__call__, "__globals__", {})
    resolved: dict[str, Any] = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.annotation is not parameter.empty:
            alone = types.SimpleNamespace(__annotations__={name: parameter.annotation})
            try:
                resolved |= typing.get_type_hints(alone, names, include_extras=True)
            except Exception:  # noqa: BLE001
                resolved[name] = Any
    return resolved
