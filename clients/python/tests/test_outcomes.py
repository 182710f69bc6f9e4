"""What the log gets of a result, and of a call that ends without one."""

import asyncio
import dataclasses
import hashlib
from decimal import Decimal

import pytest
from hostile import part

import gec


@dataclasses.dataclass
class Receipt:
    total: Decimal


def test_each_kind_of_result_is_hashed_under_a_salt_of_its_own(agent, credentials, office):
    cycle = []
    cycle.append(cycle)
    results = ["é", "é", b"\xff", None, {"paid": Receipt(Decimal("9.5"))}, "\ud800", cycle]
    written = [b"\xc3\xa9"] * 2 + [b"\xff", b"null", b'{"paid":{"total":"9.5"}}', b"\xed\xa0\x80"]
    with agent.session():
        for result in results:
            assert agent.tool(name="work")(lambda: result)() is result  # noqa: B023
    *records, unwritable = office.records("ACTION_RESULT_RECORDED")
    for record, content in zip(records, written, strict=True):
        salt = hashlib.sha256((credentials.key + record["idp_id"]).encode()).hexdigest()
        digest = hashlib.sha256(salt.encode() + content).hexdigest()
        assert record["output"] == {"hash": f"sha256:{digest}", "size": len(content)}
    assert unwritable["result"] == "SUCCESS" and "output" not in unwritable


def test_a_cancelled_or_timed_out_tool_is_unknown_and_the_session_goes_on(agent, office):
    async def main():
        begun = asyncio.Event()

        @agent.tool
        async def wait():
            begun.set()
            await asyncio.Event().wait()

        async with agent.session() as session:
            task = asyncio.ensure_future(wait())
            await begun.wait()
            task.cancel()
            with pytest.raises(asyncio.CancelledError):
                await task
            for error in (TimeoutError, gec.OutcomeUnknown):
                with pytest.raises(error):
                    async with session.action("tool:wait"):
                        raise error
        return session

    assert len(asyncio.run(main()).sar_ids) == 1
    assert [it["cause"] for it in office.records("PERMIT_WITHOUT_OUTCOME")] == [
        "REPORTED_UNKNOWN"
    ] * 3
    assert office.outcomes() == []


def test_a_refusal_does_not_log_the_keys_of_the_arguments(agent, office):
    with pytest.raises(gec.Unsendable, match="Erika"):
        agent.tool(name="work")(lambda notes: None)({"Erika Mustermann": object()})
    (refusal,) = office.records("CALL_REFUSED")
    assert "no JSON form" in refusal["detail"] and "Erika" not in str(refusal)


def test_a_result_is_sent_only_if_asked_for_and_is_erased_with_its_subject(host, office):
    office.run("privacy", "tool", "tool:kept", "--keep-results")
    agent = gec.Agent(host.credentials, timeout=240)
    calls = [("kept", "1 High Street"), ("kept", b"\xff"), ("kept", '"' * 200_000), ("other", "a")]
    with agent.session() as session:
        for name, result in calls:
            personal = {"customer": []} if isinstance(result, str) and "High" in result else {}
            with session.action(f"tool:{name}", {"customer": "c-41"}, personal=personal) as call:
                call.result = result
    sent = [it for token in host.tokens for it in part(token, 1)["operations"]]
    outputs = [it["record_transition"]["output"] for it in sent if "record_transition" in it]
    assert [it.get("content") for it in outputs] == ["1 High Street", None, None, None]
    assert "High Street" not in str(office.records("ACTION_RESULT_RECORDED"))
    # That of the intent, and that of the result.
    assert office.run("erase", "c-41", "--reason", "Asked.")["keys_destroyed"] == 2
