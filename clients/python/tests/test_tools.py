"""Tools and sessions under an honest GEC."""

import asyncio
import dataclasses
import datetime
import enum
import inspect
import time
from decimal import Decimal
from pathlib import Path

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from hostile import part

import gec

NO_MAIL = 'forbid (principal, action == Action::"tool:mail", resource);'


def refund_of(agent):
    return agent.tool(name="refund")(lambda amount: f"refunded {amount}")


def deciding(office, source, decision, **details):
    return gec.Agent(source, on_escalation=lambda id: office.decide(id, decision, **details))


def test_a_return_a_raise_and_a_denial_are_recorded_in_one_session(agent, office):
    @agent.tool
    def divide(a: int, b: int = 1) -> float:
        """Divides."""
        return a / b

    with agent.session() as session:
        assert divide(6) == 6
        with pytest.raises(ZeroDivisionError):
            divide(6, b=0)
        with pytest.raises(gec.Denied) as denial:
            agent.tool(name="delete")(lambda: pytest.fail("it ran"))()
        with pytest.raises(gec.Denied, match="MANDATE_SCOPE"), session.action("order:ship"):
            pytest.fail("it ran")
    assert (denial.value.code, denial.value.rule) == ("POLICY_DENY", "no-deletion")
    assert office.records("IDP_SUBMITTED")[0]["metadata"] == {"a": 6, "b": 1}
    assert office.outcomes() == ["SUCCESS", "it raised ZeroDivisionError"]
    assert session.sar_ids == [sar["sar_id"] for sar in office.records("SAR_GENERATED")]
    assert len(session.sar_ids) == 1
    assert (divide.__doc__, list(inspect.signature(divide).parameters)) == ("Divides.", ["a", "b"])


def test_an_exception_closes_the_session_as_an_error(agent, office):
    with pytest.raises(KeyError), agent.session():
        raise KeyError
    assert office.records("SESSION_CLOSING")[0]["close_reason"] == "ERROR"


def test_overlapping_and_nested_calls_each_get_a_session(agent, office):
    inner = agent.tool(name="inner")(lambda: 1)

    async def main():
        arrived, both = [], asyncio.Event()

        @agent.tool
        async def meet(name):
            arrived.append(name)
            if len(arrived) == 2:
                both.set()
                return inner()
            await both.wait()
            return 0

        async with agent.session() as session:
            assert sorted(await asyncio.gather(meet("a"), meet("b"))) == [0, 1]
        return session

    assert len(asyncio.run(main()).sar_ids) == 3
    assert office.outcomes() == ["SUCCESS"] * 3


def test_a_session_that_timed_out_is_replaced(credentials, office):
    agent = gec.Agent(credentials, session_timeout=2)
    with agent.session():
        while not office.records("SESSION_CLOSING"):
            time.sleep(0.1)
        assert refund_of(agent)(1) == "refunded 1"
    assert len(office.records("SESSION_OPENED")) == 2


def test_a_human_approves_or_redirects(credentials, office):
    assert refund_of(deciding(office, credentials, "APPROVE"))(5000) == "refunded 5000"
    with pytest.raises(gec.Redirected) as outcome:
        refund_of(deciding(office, credentials, "REDIRECT", redirect_action="tool:voucher"))(5000)
    assert outcome.value.instead == "tool:voucher"
    assert office.outcomes() == ["SUCCESS"]


def test_termination_lasts_until_renewal_and_silence_refuses_one_call(office, tmp_path):
    path = tmp_path / "temp.json"
    add = ("agent", "add", "temp", "--out", path, "--approver", "alice")
    office.run(*add)
    rationale = {"rationale_class": "FRAUD", "rationale": "No.", "safety_basis": "Loss."}
    refund = refund_of(deciding(office, path, "TERMINATE", rationale=rationale))
    with pytest.raises(gec.Terminated):
        refund(5000)
    with pytest.raises(gec.Refused, match="MANDATE_REVOKED"):
        refund(1)
    office.run(*add, "--approval-timeout", 1)
    assert refund(1) == "refunded 1"
    with pytest.raises(gec.Undecided):
        refund_of(gec.Agent(path))(5000)


def test_constraints_are_not_evaded_through_another_session(office, tmp_path):
    path = tmp_path / "bound.json"
    office.run("agent", "add", "bound", "--out", path, "--approver", "alice")
    agent = deciding(office, path, "APPROVE_WITH_CONSTRAINTS", constraints=NO_MAIL)
    mail, denied = agent.tool(name="mail")(lambda: "sent"), pytest.raises(gec.Denied, match="const")
    with agent.session() as session:
        assert mail() == "sent"
        with session.action("tool:refund", {"amount": 5000}), denied:
            mail()
    with pytest.raises(gec.Denied, match="constraint"):
        mail()


def test_an_approval_that_the_rules_overrule_is_a_denial(office, tmp_path):
    path = tmp_path / "overruled.json"
    office.run("agent", "add", "overruled", "--out", path, "--approver", "alice")
    nothing = '@id("nothing") forbid (principal, action, resource);'
    terms = {"constraints": nothing, "bind_waiting": True}
    with pytest.raises(gec.Denied, match="constraint:nothing"):
        refund_of(deciding(office, path, "APPROVE_WITH_CONSTRAINTS", **terms))(5000)
    assert office.outcomes() == []


def test_a_task_has_one_id_ends_once_and_reports_its_arguments(agent, office):
    with agent.session() as session, session.action("tool:outer", {"n": 1}):
        refund_of(agent)(2.5)
    first, second = office.records("SESSION_OPENED")
    assert first["task_id"] == second["task_id"]
    assert [it.get("task_ended") for it in office.records("SESSION_CLOSING")] == [None, True]
    assert [it["arguments_match"] for it in office.records("IDP_COMMITMENT_VERIFIED")] == [True] * 2


def test_a_denial_within_a_tool_does_not_look_as_though_it_had_not_run(agent, office):
    delete = agent.tool(name="delete")(lambda: None)
    with pytest.raises(gec.PartlyRun) as raised:
        agent.tool(name="pay")(lambda: delete())()
    assert isinstance(raised.value.__cause__, gec.Denied)
    assert office.outcomes() == ["it raised Denied"]


def test_further_keywords_can_be_ignored_and_cannot_pass_for_marked(agent, office):
    def fetch(url, **headers):
        return headers

    assert agent.tool(ignore=["headers"])(fetch)("u", token="secret") == {"token": "secret"}
    assert office.records("IDP_SUBMITTED")[0]["metadata"] == {"url": "u"}
    with pytest.raises(TypeError, match="name the arguments"):
        agent.tool(personal={"url": ["headers"]})(fetch)


def test_a_callback_that_would_never_be_awaited_is_refused(credentials):
    with pytest.raises(TypeError, match="not awaited"):
        gec.Agent(credentials, on_escalation=asyncio.sleep)


def test_cancelling_a_waiting_call_withdraws_its_escalation(credentials, office):
    async def main():
        loop, escalated = asyncio.get_running_loop(), asyncio.Event()
        agent = gec.Agent(
            credentials, on_escalation=lambda _: loop.call_soon_threadsafe(escalated.set)
        )

        @agent.tool
        async def refund(amount):
            pytest.fail("it ran")

        task = asyncio.ensure_future(refund(5000))
        await escalated.wait()
        assert len(office.waiting()) == 1
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task

    asyncio.run(main())
    assert office.waiting() == []


def test_arguments_that_change_during_the_wait_are_not_used(credentials, office):
    payees = ["shop"]

    def swap(hem_id):
        office.decide(hem_id, "APPROVE")
        payees[0] = "thief"

    agent = gec.Agent(credentials, on_escalation=swap)
    with pytest.raises(gec.Unsendable, match="changed"):
        agent.tool(name="pay")(lambda amount, payees: pytest.fail("it ran"))(5000, payees)
    assert office.refusals() == [("tool:pay", "ARGUMENTS_CHANGED")]
    assert office.outcomes() == ["the action was not begun"]


def test_cedar_sees_arguments_as_plain_json(agent, office):
    @dataclasses.dataclass
    class Line:
        price: Decimal
        count: Decimal

    class Shop:
        @agent.tool(name="a*é" + "x" * 90, ignore=["secret"])
        def order(self, *lines, secret, **rest):
            pass

    size = enum.Enum("Size", {"LARGE": "L"}).LARGE
    line, day = Line(Decimal("9.99"), Decimal("2.0")), datetime.date(2030, 1, 2)
    Shop().order(line, secret=object(), size=size, day=day, file=Path("a/b"), big=2**53 - 1)
    (intent,) = office.records("IDP_SUBMITTED")
    lines = [{"price": "9.99", "count": 2}]
    expected = {"lines": lines, "size": "L", "day": "2030-01-02", "file": "a/b", "big": 2**53 - 1}
    assert intent["metadata"] == expected
    # The gateway's tests expect the same action.
    digest = "f1cfb0e64368e93062de315f28c7f20f"
    assert intent["requested_action"] == f"tool:a+2A+C3+A9{'x' * 48}@{digest}"


def test_arguments_with_no_faithful_form_are_refused(agent, office):
    cycle = []
    cycle.append(cycle)
    work = agent.tool(name="work")(lambda value: pytest.fail("it ran"))
    large = [{str(n): n for n in range(257)}, {"gec:integer": "1"}, 10**400, Decimal("1e999999")]
    with agent.session():
        for value in [
            object(),
            b"",
            float("nan"),
            Decimal("sNaN"),
            {1: 1},
            "\ud800",
            cycle,
            *large,
        ]:
            with pytest.raises(gec.Unsendable):
                work(value)
    assert office.records("IDP_SUBMITTED") == []
    assert office.refusals() == [("tool:work", "ARGUMENTS_INVALID")] * 11


def test_mistakes_in_a_decoration_are_reported_at_once(agent):
    with pytest.raises(TypeError, match="no argument 'adress'"):
        agent.tool(personal={"customer": ["adress"]})(lambda customer, address: None)
    with pytest.raises(TypeError, match="list of names"):
        agent.tool(personal={"customer": "address"})(lambda customer, address: None)
    with pytest.raises(TypeError, match="generator"):
        agent.tool(lambda: (yield))


def test_personal_data_is_marked_in_the_request(host):
    host.on("submit_intent", lambda token: (403, {"code": "FORBIDDEN"}))
    agent = gec.Agent(host.credentials)
    ship = agent.tool(personal={"customer": ["address", "note"]})(
        lambda customer, address, item, note=None: None
    )
    with pytest.raises(gec.Refused):
        ship("c-17", "1 High Street", "nails")
    fields = ["/metadata/customer", "/metadata/address"]
    marks = part(host.tokens[1], 1)["personal_data"]
    assert marks == [{"operation": 0, "subject": "c-17", "fields": fields}]
    with pytest.raises(gec.Unsendable, match="names a person"):
        ship(None, "1 High Street", "nails")


def test_an_agent_may_sign_with_es256(credentials, office, tmp_path):
    key, pem = ec.generate_private_key(ec.SECP256R1()), serialization.Encoding.PEM
    name, public = f"p256-{office.since}", tmp_path / "public.pem"
    spki = serialization.PublicFormat.SubjectPublicKeyInfo
    public.write_bytes(key.public_key().public_bytes(pem, spki))
    office.run("principal", "add", name, "--type", "agent", "--public-key", public)
    terms = (
        "--object",
        credentials.object,
        "--type",
        credentials.object_type,
        "--action",
        "tool:*",
    )
    mandate = office.run("mandate", "--agent", name, "--agent-key", public, *terms)["mandate"]
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    own = dataclasses.replace(credentials, agent=name, key=private.decode(), mandate=mandate)
    assert refund_of(gec.Agent(own))(1) == "refunded 1"


def test_credentials_load_as_people_save_them_and_mistakes_are_named(credentials, tmp_path):
    honest, path = Path("bot.credentials.json").read_text(), tmp_path / "saved.json"
    for encoding in ("utf-8-sig", "utf-16", "utf-16-be"):
        path.write_text(honest, encoding, newline="\r\n")
        assert gec.Credentials.load(path) == credentials
    assert "PRIVATE" not in repr(credentials)
    for content, cause in [
        (honest.replace('"version": 1', '"version": 2'), "needs a newer client"),
        (honest.replace('"mandate"', '"mandat"'), "'mandat'"),
        (honest.replace("PRIVATE KEY", "PUBLIC KEY"), "`key`"),
        (honest.replace(credentials.url, "http://gec.invalid"), "must use https"),
        ("{\n[", "line 2"),
        ("[]", "`version` must be the number 1"),
    ]:
        path.write_text(content)
        with pytest.raises(gec.CredentialsError, match=cause):
            gec.Agent(path)


def test_kept_acknowledgements_are_checked_against_the_record(credentials, office, tmp_path):
    kept = tmp_path / "acknowledgements"
    agent = gec.Agent(credentials, timeout=240, acknowledgements=kept)
    with agent.session():
        assert refund_of(agent)(1.5) == "refunded 1.5"
    office.run("export", "--out", tmp_path / "export")
    trust = ["--trust", "deployment/trust.json"]
    verdict = office.run("verify", tmp_path / "export", *trust, "--acknowledgements", kept)
    assert verdict["counts"]["acknowledgements"] == len(kept.read_text().splitlines()) >= 4
    with pytest.raises(gec.GecError, match="cannot keep"):
        gec.Agent(credentials, acknowledgements=tmp_path / "absent" / "file")
