"""The tools and toolsets of Pydantic AI, and a capability that governs all of an agent's."""

import copy
import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from pydantic_ai import RunContext, Tool
from pydantic_ai.capabilities import AbstractCapability, CapabilityOrdering
from pydantic_ai.exceptions import ToolFailed
from pydantic_ai.toolsets import AbstractToolset, ToolsetTool, WrapperToolset

from gec._agent import Agent
from gec._intent import Personal
from gec._tool import Guard
from gec.frameworks import Guards, telling_the_model


def _say(message: str) -> object:
    # Not `ModelRetry`, which asks the model to try again and ends the run if it does.
    raise ToolFailed(message)


def govern(tool: Tool[Any], guard: Guard) -> Tool[Any]:
    governed = copy.copy(tool)
    governed.function = guard.wrap(tool.function_schema.function, telling_the_model(_say))
    governed.function_schema = replace(tool.function_schema, function=governed.function)
    return governed


@dataclass
class GovernedToolset(WrapperToolset[Any]):
    """What `Agent.govern` makes of a toolset."""

    guards: Guards
    _seen: set[str] = field(default_factory=set, repr=False, compare=False)

    async def get_tools(self, ctx: RunContext[Any]) -> dict[str, ToolsetTool[Any]]:
        tools: dict[str, ToolsetTool[Any]] = await super().get_tools(ctx)
        self._seen.update(tools)
        return tools

    async def call_tool(
        self, name: str, tool_args: dict[str, Any], ctx: RunContext[Any], tool: ToolsetTool[Any]
    ) -> Any:
        # A toolset's names are known only once it runs.
        self.guards.check_names(self._seen | {name})
        guard = self.guards.of(name)
        # The schema of a function that takes one model has that model's fields, and not its name.
        declared = set(tool.tool_def.parameters_json_schema.get("properties", ()))
        guard.check_names(declared if declared >= tool_args.keys() else tool_args)
        run = functools.partial(self.wrapped.call_tool, name, tool_args, ctx, tool)
        return await guard.call_async(tool_args, run, telling_the_model(_say))


@dataclass
class Governed(AbstractCapability[Any]):
    """Governs every tool that an agent runs: `Agent(model, capabilities=[Governed(agent)])`.

    `personal` and `ignore` are as for `gec.Agent.govern`.
    """

    agent: Agent
    personal: Mapping[str, Personal] | None = field(default=None, kw_only=True)
    ignore: Mapping[str, Collection[str]] | None = field(default=None, kw_only=True)

    @classmethod
    def get_serialization_name(cls) -> None:
        return None

    def get_ordering(self) -> CapabilityOrdering:
        # So that no other capability changes a call once it has been permitted.
        return CapabilityOrdering(position="innermost")

    def get_wrapper_toolset(self, toolset: AbstractToolset[Any]) -> AbstractToolset[Any]:
        return self.agent.govern(toolset, personal=self.personal, ignore=self.ignore)
