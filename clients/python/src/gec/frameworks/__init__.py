"""Governs the tool objects of agent frameworks. Each module here needs its optional extra."""

import importlib
import logging
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from gec._errors import Denied, GecError, NotApproved, PartlyRun, Refused, Unrecorded, Unsendable
from gec._intent import Personal
from gec._recognise import lineage
from gec._tool import Guard, OnError, name_of

_log = logging.getLogger("gec")
_MODULES = {
    ("agents", "FunctionTool"): "openai_agents",
    ("langchain_core", "BaseTool"): "langchain",
    ("pydantic_ai", "Tool"): "pydantic_ai",
}
_TOOLSET = ("pydantic_ai", "AbstractToolset")


@dataclass(frozen=True)
class Guards:
    """Makes the guard of each tool, by its name."""

    make: Callable[[str, Personal, Collection[str]], Guard]
    personal: Mapping[str, Personal]
    ignore: Mapping[str, Collection[str]]

    def of(self, name: str) -> Guard:
        return self.make(name, self.personal.get(name, {}), self.ignore.get(name, ()))

    def check_names(self, tools: Collection[str]) -> None:
        """A misspelt name would leave personal data unmarked."""
        if unknown := {*self.personal, *self.ignore} - set(tools):
            raise TypeError(f"there is no tool named {min(unknown)!r}")


def telling_the_model(say: Callable[[str], object]) -> OnError:
    """`say` returns or raises a message as the framework wants it."""

    def on_error(error: GecError) -> object:
        if isinstance(error, Denied | NotApproved | Unsendable):
            return say(f"The tool was not run: {error}.")
        _log.warning("%s", error)
        if isinstance(error, Unrecorded):
            # Told of an error, the model would run the tool again.
            return error.result
        if isinstance(error, PartlyRun):
            return say("The tool was stopped after it had begun. It may have had effects.")
        if isinstance(error, Refused) and error.acknowledged:
            return say(f"The tool was not run: the GEC refused the call ({error.code}).")
        # Nothing that the host wrote reaches the model, which might take it for an instruction.
        return say("The tool was not run: the GEC, which must permit each call, gave no decision.")

    return on_error


def is_tool_object(tool: object) -> bool:
    return bool(lineage(type(tool)) & _MODULES.keys())


def govern_tool(tool: Any, guard: Guard) -> Any:
    for kind in lineage(type(tool)) & _MODULES.keys():
        return importlib.import_module(f"{__name__}.{_MODULES[kind]}").govern(tool, guard)
    if not callable(tool):
        raise TypeError(
            f"a {type(tool).__name__} cannot be governed: it is no function or function tool, so "
            "its calls would not pass through this process's client"
        )
    return guard.wrap(tool, telling_the_model(str))


def govern(tools: object, guards: Guards) -> object:
    def is_toolset(tool: object) -> bool:
        return _TOOLSET in lineage(type(tool))

    def one(tool: object) -> object:
        if is_toolset(tool):
            return importlib.import_module(f"{__name__}.pydantic_ai").GovernedToolset(tool, guards)
        return govern_tool(tool, guards.of(name_of(tool)))

    given = tools if isinstance(tools, list | tuple) else [tools]
    if not any(map(is_toolset, given)):
        guards.check_names([name_of(tool) for tool in given])
    return type(tools)(map(one, tools)) if isinstance(tools, list | tuple) else one(tools)
