"""The OpenAI Agents SDK, with its scripted model."""

import asyncio

import agents
import pytest
from agents import FunctionTool, RunContextWrapper, Runner, WebSearchTool, function_tool
from agents.testing import ScriptedModel, assistant_message, function_call
from pydantic import BaseModel

DENIAL = "The tool was not run: the GEC denied `tool:delete` under `no-deletion` (POLICY_DENY)."


def assistant(tools, *calls):
    steps = [[function_call(*call, call_id=str(n))] for n, call in enumerate(calls)]
    model = ScriptedModel([*steps, [assistant_message("Done.")]])
    return agents.Agent("assistant", model=model, tools=tools)


def told(runner, start="Go."):
    result = asyncio.run(Runner.run(runner, start, context={"password": "hunter2"}))
    assert result.final_output == "Done."
    read = runner.model.last_call.input
    return [it["output"] for it in read if it.get("type") == "function_call_output"]


class Deleted(BaseModel):
    order: str


def pay(context: RunContextWrapper[dict], amount: int, express: bool = False) -> str:
    return f"paid {amount} for {len(context.context)}"


@function_tool(output_type=Deleted)
async def delete(order: str) -> Deleted:
    pytest.fail("it ran")


def test_one_line_governs_a_run_and_the_model_reads_the_denial(agent, office):
    original = function_tool(pay)
    tools = agent.govern([original, delete])
    calls = ("delete", {"order": "A"}), ("pay", {"amount": "20"})
    with agent.session() as session:
        assert told(assistant(tools, *calls)) == [DENIAL, "paid 20 for 1"]
    assert office.arguments() == [{"order": "A"}, {"amount": 20, "express": False}]
    assert (office.outcomes(), len(session.sar_ids)) == (["SUCCESS"], 1)
    assert tools[0].params_json_schema == original.params_json_schema


def test_either_order_of_decorators_leaves_the_context_out(agent, office):
    for governed in (agent.tool(function_tool(pay)), function_tool(agent.tool(pay))):
        assert told(assistant([governed], ("pay", {"amount": 1}))) == ["paid 1 for 1"]
    assert office.arguments() == [{"amount": 1, "express": False}] * 2


def test_an_error_that_the_sdk_hides_is_logged_as_a_failure(agent, office):
    def fail() -> str:
        raise KeyError

    own = function_tool(fail, failure_error_function=lambda context, error: "Try later.")
    assert told(assistant(agent.govern([own]), ("fail", {}))) == ["Try later."]
    assert (
        "An error occurred" in told(assistant(agent.govern([function_tool(fail)]), ("fail", {})))[0]
    )
    with pytest.raises(agents.UserError):
        raising = function_tool(fail, failure_error_function=None)
        told(assistant(agent.govern([raising]), ("fail", {})))
    assert office.outcomes() == ["it raised KeyError"] * 3


def test_a_call_that_awaits_the_sdks_approval_is_decided_when_it_runs(agent, office):
    tools = agent.govern([function_tool(pay, needs_approval=True)])
    runner = assistant(tools, ("pay", {"amount": 1}))
    paused = asyncio.run(Runner.run(runner, "Go.", context={"password": "hunter2"}))
    assert office.arguments() == []
    state = paused.to_state()
    state.approve(paused.interruptions[0])
    assert told(runner, state) == ["paid 1 for 1"]
    assert office.outcomes() == ["SUCCESS"]


def test_a_tool_that_reads_json_itself_gets_only_what_cedar_saw(agent, office):
    async def echo(context, text):
        return text

    schema = {"type": "object", "properties": {"amount": {"type": "integer"}}}
    broken = agents.Agent("helper", model=ScriptedModel([])).as_tool("ask", "Asks.")
    tools = agent.govern([FunctionTool("echo", "Echoes.", schema, echo), broken])
    texts = ['{"amount":1}', '{"amount":5000,"amount":1}', "[1]"]
    calls = [("echo", text) for text in texts] + [("ask", {"input": "Why?"})]
    ran, twice, other, failed = told(assistant(tools, *calls))
    assert ran == texts[0] and "given twice" in twice and "not a JSON object" in other
    assert "An error occurred" in failed
    assert office.refusals() == [("tool:echo", "ARGUMENTS_INVALID")] * 2
    assert [it["result"] for it in office.records("ACTION_RESULT_RECORDED")] == [
        "SUCCESS",
        "FAILURE",
    ]


def test_a_tool_that_runs_at_the_provider_cannot_pass_for_governed(agent):
    with pytest.raises(TypeError, match="WebSearchTool cannot be governed"):
        agent.govern([delete, WebSearchTool()])
