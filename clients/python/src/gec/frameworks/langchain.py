"""The tools of LangChain and LangGraph."""

import inspect
from collections.abc import Callable
from typing import Any

from langchain_core.tools import BaseTool, StructuredTool, Tool, ToolException
from langchain_core.utils.pydantic import get_fields

from gec._tool import Guard
from gec.frameworks import telling_the_model

_KNOWN = (BaseTool, StructuredTool, Tool)


class _NotRun(ToolException):
    pass


def _say(message: str) -> object:
    raise _NotRun(message)


def govern(tool: BaseTool, guard: Guard) -> BaseTool:
    """Wraps the innermost function, so that Cedar sees the arguments as validation left them."""
    if _overrides(tool, "invoke", "ainvoke", "run", "arun"):
        raise TypeError(
            f"{type(tool).__name__} overrides `invoke` or `run`, so a call might never reach "
            "`_run`; govern a function that calls it"
        )
    governed = tool.model_copy(update={"handle_tool_error": _handler(tool.handle_tool_error)})
    if isinstance(tool, StructuredTool | Tool) and not _overrides(tool, "_run", "_arun"):
        places = ["func", "coroutine"]
    else:
        # The inherited `_arun` calls `_run`.
        places = ["_run"] if type(tool)._arun is BaseTool._arun else ["_run", "_arun"]
    for place in places:
        if (function := getattr(tool, place)) is not None:
            on_error, injected = telling_the_model(_say), _injected(tool, function)
            vars(governed)[place] = guard.wrap(function, on_error, injected, _names(tool, function))
    return governed


def _overrides(tool: BaseTool, *methods: str) -> bool:
    return any(
        all(getattr(type(tool), it) is not getattr(known, it) for known in _KNOWN) for it in methods
    )


def _injected(tool: BaseTool, function: Callable[..., Any]) -> set[str]:
    """What the schema marks as injected, and what LangChain passes by name alone."""
    by_name = {"callbacks", "run_manager"} & inspect.signature(function).parameters.keys()
    if tool.args_schema is None or isinstance(tool.args_schema, dict):
        return by_name - set(tool.args)
    shown = get_fields(tool.tool_call_schema).keys()
    return set((by_name | get_fields(tool.args_schema).keys()) - shown)


def _names(tool: BaseTool, function: Callable[..., Any]) -> dict[str, str]:
    """A `Tool` passes its one input by position, under whatever name the schema has for it."""
    if not isinstance(tool, Tool) or tool.args_schema is None:
        return {}
    return dict(zip(inspect.signature(function).parameters, tool.args, strict=False))


def _handler(own: Any) -> Callable[[ToolException], Any]:
    """The tool's own errors are handled as they were."""

    def handle(error: ToolException) -> Any:
        if isinstance(error, _NotRun) or own is True:
            return error.args[0] if error.args else type(error).__name__
        if not own:
            raise error
        return own(error) if callable(own) else own

    return handle
