"""Pydantic AI, with its function model."""

import datetime

import pydantic_ai
import pytest
from pydantic import BaseModel, HttpUrl, SecretStr
from pydantic_ai import ApprovalRequired, DeferredToolRequests, FunctionToolset, RunContext, Tool
from pydantic_ai.messages import ModelResponse, TextPart, ToolCallPart, ToolReturnPart
from pydantic_ai.models.function import FunctionModel

from gec.frameworks.pydantic_ai import Governed

DENIAL = "The tool was not run: the GEC denied `tool:delete` under `no-deletion` (POLICY_DENY)."


def assistant(*calls, **options):
    parts = iter([*(ToolCallPart(*call) for call in calls), TextPart("Done.")])
    model = FunctionModel(lambda messages, info: ModelResponse([next(parts)]))
    return pydantic_ai.Agent(model, deps_type=str, **options)


def told(runner, *start, **options):
    result = runner.run_sync(*start, deps="hunter2", **options)
    assert result.output == "Done."
    parts = [part for message in result.all_messages() for part in message.parts]
    return [part.content for part in parts if isinstance(part, ToolReturnPart)]


def pay(context: RunContext[str], amount: int, express: bool = False) -> str:
    return f"paid {amount} for {len(context.deps)}"


async def delete(order: str) -> str:
    pytest.fail("it ran")


@pytest.mark.parametrize(
    "line",
    [
        lambda agent: {"tools": [pay, delete], "capabilities": [Governed(agent)]},
        lambda agent: {"toolsets": agent.govern([FunctionToolset([pay, delete])])},
        lambda agent: {"tools": agent.govern([Tool(pay), Tool(delete)])},
        lambda agent: {"tools": agent.govern([pay, delete])},
    ],
)
def test_one_line_governs_a_run_and_the_model_reads_each_denial(agent, office, line):
    calls = [("delete", {"order": "A"})] * 3 + [("pay", {"amount": "20"})]
    with agent.session() as session:
        assert told(assistant(*calls, **line(agent)), "Go.") == [DENIAL] * 3 + ["paid 20 for 7"]
    assert office.arguments() == [{"order": "A"}] * 3 + [{"amount": 20, "express": False}]
    assert (office.outcomes(), len(session.sar_ids)) == (["SUCCESS"], 1)


def test_a_call_that_asks_for_approval_is_no_failure(agent, office):
    outputs = [str, DeferredToolRequests]
    runner = assistant(("confirm", {}), capabilities=[Governed(agent)], output_type=outputs)

    @runner.tool
    def confirm(context: RunContext[str]) -> str:
        if not context.tool_call_approved:
            raise ApprovalRequired
        return "confirmed"

    paused = runner.run_sync("Go.", deps="")
    answers = paused.output.build_results(approve_all=True)
    resumed = {"message_history": paused.all_messages(), "deferred_tool_results": answers}
    assert told(runner, **resumed) == ["confirmed"]
    assert [it["result"] for it in office.records("ACTION_RESULT_RECORDED")] == ["SUCCESS"] * 2


def test_validated_types_are_sent_and_options_reach_their_tool(agent, office):
    def fetch(url: HttpUrl, wait: datetime.timedelta, word: SecretStr, note: str) -> str:
        return word.get_secret_value()

    call = ("fetch", {"url": "https://shop.invalid/a", "wait": 90, "word": "hunter2", "note": "x"})
    governed = Governed(agent, ignore={"fetch": ["note"]})
    assert told(assistant(call, tools=[fetch], capabilities=[governed]), "Go.") == ["hunter2"]
    assert office.arguments() == [{"url": "https://shop.invalid/a", "wait": 90, "word": "*" * 10}]
    for ignore, cause in [({"fech": []}, "no tool named"), ({"fetch": ["not"]}, "no argument")]:
        with pytest.raises(TypeError, match=cause):
            told(
                assistant(call, tools=[fetch], capabilities=[Governed(agent, ignore=ignore)]), "Go."
            )


def test_a_mark_that_would_miss_the_fields_of_a_model_is_refused(agent, office):
    class Order(BaseModel):
        customer: str

    def ship(order: Order) -> None:
        pytest.fail("it ran")

    governed = Governed(agent, personal={"ship": {"customer": []}})
    with pytest.raises(TypeError, match="no argument 'customer'"):
        told(assistant(("ship", {"customer": "c"}), tools=[ship], capabilities=[governed]), "Go.")
    assert office.arguments() == []
