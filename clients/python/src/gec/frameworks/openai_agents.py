"""The function tools of the OpenAI Agents SDK."""

import copy
import json
from typing import Any

from agents import FunctionTool, function_tool
from agents import tool as sdk
from agents.tool_context import ToolContext

from gec._arguments import Invalid
from gec._tool import Guard
from gec.frameworks import telling_the_model


class _NotRun(Exception):
    pass


def _say(message: str) -> object:
    raise _NotRun(message)


def govern(tool: FunctionTool, guard: Guard) -> FunctionTool:
    async def on_failure(context: Any, error: Exception) -> Any:
        if isinstance(error, _NotRun):
            # As with the SDK's own messages, the tool's output schema is not applied to this.
            setattr(context, sdk._DEFAULT_FAILURE_HANDLED_ATTR, True)
            return str(error)
        return await sdk.maybe_invoke_function_tool_failure_error_function(
            function_tool=tool, context=context, error=error
        )

    governed = sdk.set_function_tool_failure_error_function(copy.copy(tool), on_failure)
    if (function := getattr(tool, "__wrapped__", None)) is None:
        governed.on_invoke_tool = _on_json(tool, guard, on_failure)
        return governed
    # Around the function itself, so that Cedar sees the arguments as validation left them.
    rebuilt = function_tool(
        guard.wrap(function, telling_the_model(_say)),
        name_override=tool.name,
        strict_mode=tool.strict_json_schema,
    )
    governed.on_invoke_tool = rebuilt.on_invoke_tool
    # A copy binds the invoker to itself, and so to `on_failure`.
    return copy.copy(governed)


def _on_json(tool: FunctionTool, guard: Guard, on_failure: Any) -> Any:
    """For a tool with no function behind it, such as an agent. It reads the model's JSON itself."""
    guard.check_names(tool.params_json_schema.get("properties", ()))
    # The SDK would turn an exception into a result, which the log would have as a success.
    raising = sdk.set_function_tool_failure_error_function(copy.copy(tool), None)
    handles_failures = hasattr(tool.on_invoke_tool, "__agents_bind_function_tool__")

    async def invoke(context: ToolContext[Any], text: str) -> Any:
        try:
            return await guard.call_async(
                _parse(text), lambda: raising.on_invoke_tool(context, text), telling_the_model(_say)
            )
        except Exception as error:
            is_handled = handles_failures or isinstance(error, _NotRun)
            if not is_handled or (message := await on_failure(context, error)) is None:
                raise
            return message

    return invoke


def _parse(text: str) -> dict[str, object]:
    def members(pairs: list[tuple[str, object]]) -> dict[str, object]:
        # The tool's parser might keep the other one.
        unique = dict(pairs)
        return unique if len(unique) == len(pairs) else {"input": Invalid("is given twice")}

    try:
        parsed = json.loads(text or "{}", object_pairs_hook=members)
    except (ValueError, RecursionError):
        parsed = None
    return parsed if isinstance(parsed, dict) else {"input": Invalid("is not a JSON object")}
