"""Nothing that the host can say makes a tool run without a permit, or twice."""

import copy
import dataclasses
import hashlib
import json
import random
from pathlib import Path

import pytest
import rfc8785
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from hostile import encode, kinds, part

import gec

STRANGER = Ed25519PrivateKey.generate()
STRANGER_PUBLIC = STRANGER.public_key().public_bytes_raw()
DISCLOSE = {"query_disclosure": {}}


def reissued(body, change, key=None, **header):
    """The verifier's result with other claims, signed by the test deployment's verifier or `key`."""
    key = key or load_pem_private_key(Path("deployment/verifier/key.pem").read_bytes(), None)
    claims = part(body["result"], 1)
    change(claims)
    parts = (part(body["result"], 0) | header, claims)
    signed = ".".join(encode(json.dumps(each).encode()) for each in parts)
    return {**body, "result": f"{signed}.{encode(key.sign(signed.encode()))}"}


def certify(**members):
    return lambda claims: claims["gec_key_certificate"].update(members)


def sign_as_stranger(acknowledgement):
    signature = acknowledgement.pop("kernel_signature")
    signature["signature"] = encode(STRANGER.sign(rfc8785.dumps(acknowledgement)))
    acknowledgement["kernel_signature"] = signature


def permit(acknowledgement):
    acknowledgement["results"][0]["decided"]["decision"] = "PERMIT"


def permit_under_the_gecs_name(acknowledgement):
    permit(acknowledgement)
    sign_as_stranger(acknowledgement)


def permit_under_its_own_name(acknowledgement):
    permit_under_the_gecs_name(acknowledgement)
    acknowledgement["kernel_signature"]["key_id"] = hashlib.sha256(STRANGER_PUBLIC).hexdigest()


@pytest.mark.parametrize(
    ("forge", "cause"),
    [
        (permit, "does not verify"),
        (permit_under_the_gecs_name, "does not verify"),
        (permit_under_its_own_name, "not signed by the attested key"),
        (lambda it: it["kernel_signature"].update(label="L3"), "label is not L2"),
        (lambda it: it.pop("kernel_signature"), "malformed"),
    ],
)
def test_a_forged_acknowledgement_runs_nothing(host, forge, cause):
    def answer(token):
        body = host.forward(token)
        forge(body["acknowledgement"])
        return body

    host.on("submit_intent", answer)
    delete = gec.Agent(host.credentials).tool(name="delete")(lambda: pytest.fail("it ran"))
    with pytest.raises(gec.Untrusted, match=cause):
        delete()


def test_an_earlier_permit_cannot_be_replayed(host):
    agent, seen, ran = gec.Agent(host.credentials), [], []

    def answer(token):
        seen.append(seen[0] if seen else host.forward(token))
        return seen[0]

    host.on("submit_intent", answer)
    work = agent.tool(name="work")(lambda: ran.append(1))
    with agent.session():
        work()
        with pytest.raises(gec.Untrusted, match="for another request"):
            work()
    assert ran == [1]


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (certify(public_key=encode(STRANGER_PUBLIC)), {"key": STRANGER}, "does not verify"),
        (certify(), {"key": STRANGER, "kid": "0" * 64}, "not the trust file's newest"),
        (certify(), {"typ": "gec-order+jwt"}, "not an attestation result"),
        (certify(gec_instance_id="0" * 64), {}, "not in the trust file"),
        (certify(public_key=encode(STRANGER_PUBLIC)), {}, "not signed by the attested key"),
        (lambda it: it["submods"]["gec"].update(ear_status="warning"), {}, "status 'warning'"),
        (lambda it: it["submods"]["gec"].update(ear_status="affirming"), {}, "label is not L3"),
    ],
)
def test_a_forged_or_swapped_attestation_is_not_believed(host, change, options, cause):
    host.attestation = lambda body: reissued(body, change, **options)
    with pytest.raises(gec.Untrusted, match=cause):
        gec.Client(host.credentials).call(DISCLOSE)
    host.attestation = lambda body: reissued(body, certify())
    assert gec.Client(host.credentials).call(DISCLOSE)


def test_an_acknowledgement_must_name_the_attested_instance(host):
    # With no instance in the trust file, only this check is left.
    trust = {**host.credentials.trust, "gec_instance_ids": []}
    host.attestation = lambda body: reissued(body, certify(public_key=encode(STRANGER_PUBLIC)))
    client, instance = gec.Client(dataclasses.replace(host.credentials, trust=trust)), {}

    def answer(token):
        body = host.forward(token)
        body["acknowledgement"] |= instance
        permit_key = hashlib.sha256(STRANGER_PUBLIC).hexdigest()
        body["acknowledgement"]["kernel_signature"]["key_id"] = permit_key
        sign_as_stranger(body["acknowledgement"])
        return body

    host.answer = answer
    assert client.call(DISCLOSE)
    instance["gec_instance_id"] = "0" * 64
    with pytest.raises(gec.Untrusted, match="another instance"):
        client.call(DISCLOSE)


def test_after_a_replayed_old_attestation_only_refusals_are_believed(host):
    host.attestation = lambda body: reissued(body, certify(expires_at="2020-01-01T00:00:00.000Z"))
    client = gec.Client(host.credentials)
    with pytest.raises(gec.Refused, match="MANDATE_INVALID"):
        client.call({"open_session": {"mandate": "none"}})
    with pytest.raises(gec.AttestationExpired):
        client.attestation().check(*acknowledged(host))
    host.be_honest()
    client.attestation().check(*acknowledged(host))


def acknowledged(host):
    forged, host.attestation = host.attestation, lambda body: body
    answer = gec.Client(host.credentials).send([DISCLOSE])
    host.attestation = forged
    return answer.acknowledgement, host.tokens[-1]


def test_the_trust_file_and_require_hardware_are_obeyed(credentials, host):
    def attest(**trust):
        changed = dataclasses.replace(credentials, trust={**credentials.trust, **trust})
        return gec.Client(changed).attestation()

    assert (attest().label, attest().root_of_trust) == ("L2", "none")
    with pytest.raises(gec.Untrusted, match="status 'none'"):
        attest(allow_unattested=False)
    with pytest.raises(gec.Untrusted, match="newest"):
        attest(verifier_keys=[*credentials.trust["verifier_keys"], encode(STRANGER_PUBLIC)])
    with pytest.raises(gec.Untrusted, match="TLS"):
        gec.Client(dataclasses.replace(credentials, ca=None)).attestation()
    host.attestation = lambda body: reissued(body, certify(root_of_trust="emulated"))
    with pytest.raises(gec.Untrusted, match="not hardware"):
        gec.Client(host.credentials, require_hardware=True).attestation()
    host.attestation = lambda body: reissued(body, certify(root_of_trust="tpm"))
    assert gec.Client(host.credentials, require_hardware=True).attestation()


def test_any_damage_to_an_acknowledgement_is_untrusted(host):
    honest, token = acknowledged(host)
    attestation, seeded = gec.Client(host.credentials).attestation(), random.Random(8)
    attestation.check(honest, token)
    for _ in range(500):
        damaged = parent = copy.deepcopy(honest)
        while True:
            name = seeded.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
            child = parent[name]
            if not isinstance(child, dict | list) or not child or seeded.random() < 0.3:
                break
            parent = child
        others = [None, 7, 1e400, 2**70, "", "\ud800", [], {}, [[]], {"refused": {}}]
        parent[name] = seeded.choice([other for other in others if other != child])
        with pytest.raises(gec.Untrusted):
            attestation.check(damaged, token)


def test_lost_answers_are_retried_with_the_same_bytes_and_nothing_is_doubled(host, office):
    def answer(token):
        body = host.forward(token)
        losses = [None, (503, {"code": "UNAVAILABLE"})]
        attempt = host.tokens.count(token) - 1
        return losses[attempt] if attempt < len(losses) else body

    host.answer, ran = answer, []
    agent = gec.Agent(host.credentials, timeout=240)
    with agent.session():
        agent.tool(name="work")(lambda: ran.append(1))()
    sent = [kinds(token) for token in dict.fromkeys(host.tokens)]
    assert sent == [["open_session"], ["submit_intent"], ["record_transition"], ["close_session"]]
    assert len(host.tokens) >= 12
    assert (ran, office.outcomes()) == ([1], ["SUCCESS"])
    assert [len(office.records(kind)) for kind in ("SESSION_OPENED", "IDP_SUBMITTED")] == [1, 1]


def test_a_permit_that_never_arrives_runs_nothing_and_is_recorded_as_unused(host, office):
    agent = gec.Agent(host.credentials)

    def swallow(token):
        host.forward(token)
        return 403, {"code": "SESSION_NOT_OPEN", "detail": "\x1b[2J"}

    host.on("submit_intent", swallow)
    with pytest.raises(gec.Refused) as refusal:
        agent.tool(name="work")(lambda: pytest.fail("it ran"))()
    assert not refusal.value.acknowledged and "\x1b" not in str(refusal.value)
    assert office.outcomes() == ["the action was not begun"]


def test_an_outage_refuses_calls_and_loses_no_outcome(host, office):
    agent = gec.Agent(host.credentials)

    @agent.tool
    def work():
        host.answer, agent.client.timeout = lambda token: None, 0.1
        return "done"

    with agent.session():
        with pytest.raises(gec.Unrecorded) as unrecorded:
            work()
        assert unrecorded.value.result == "done"
        with pytest.raises(gec.Unreachable):
            agent.tool(name="other")(lambda: pytest.fail("it ran"))()
        host.be_honest()
        agent.client.timeout = 240
    assert office.outcomes() == ["SUCCESS"]
    assert len(office.records("SAR_GENERATED")) == 1


def test_a_host_cannot_keep_the_refusals_that_it_caused_out_of_the_log(host, office):
    agent = gec.Agent(host.credentials, timeout=240)
    work = agent.tool(name="work")(lambda: "done")
    host.answer = lambda token: (403, {"code": "FORBIDDEN"})
    for _ in range(2):
        with pytest.raises(gec.Refused):
            work()
    host.answer = lambda token: {"acknowledgement": {}}
    with pytest.raises(gec.Untrusted):
        work()
    host.be_honest()
    assert [work(), work()] == ["done"] * 2
    assert office.refusals() == [("tool:work", "NO_DECISION"), ("tool:work", "GEC_UNTRUSTED")]
    assert office.records("CALL_REFUSED")[0]["detail"] == "2 calls."


def play_release_0_2_0(host):
    """Under a key that the test's verifier certifies, it refuses tasks as that enclave did."""
    host.attestation = lambda body: reissued(body, certify(public_key=encode(STRANGER_PUBLIC)))

    def answer(token):
        body = host.forward(token)
        body = body[1] if isinstance(body, tuple) else body
        acknowledgement = body["acknowledgement"]
        if "task_id" in part(token, 1)["operations"][0].get("open_session", {}):
            refusal = {"code": "OPERATION_INVALID", "detail": "unknown field `task_id`"}
            acknowledgement["results"] = [{"refused": refusal}]
        acknowledgement["kernel_signature"]["key_id"] = hashlib.sha256(STRANGER_PUBLIC).hexdigest()
        sign_as_stranger(acknowledgement)
        return body

    host.answer = answer


def test_an_older_enclave_is_sent_nothing_that_it_does_not_know(host, office):
    play_release_0_2_0(host)
    agent = gec.Agent(host.credentials, timeout=240)
    work = agent.tool(name="work")(lambda value: "done")
    with agent.session() as session:
        assert work("x" * 60_000) == "done"
        for value in ["x" * 64_000, 2**53 + 1]:
            with pytest.raises(gec.Unsendable):
                work(value)
        with pytest.raises(TimeoutError), session.action("tool:work"):
            raise TimeoutError
        assert work(2**53) == "done"
    sent = json.dumps([part(token, 1) for token in host.tokens])
    assert [it for it in ("gec:", "output", "record_refusal", "record_unknown") if it in sent] == []
    assert office.outcomes() == ["SUCCESS"] * 2
    assert office.records("SESSION_CLOSING")[0]["close_reason"] == "ERROR"
