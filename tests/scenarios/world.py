"""The host and the human of the scenarios, who do as a call's `host` and `human` arguments say.

It writes `world.credentials.json`, which leads a client here, and serves until its input ends.
"""

import dataclasses
import json
import sys
from pathlib import Path
from typing import Any

sys.path.append(str(Path(__file__).parents[2] / "clients/python/tests"))

import gec
from hostile import Host, part

credentials = gec.Credentials.load("bot.credentials.json")
key = Path("deployment/keys/alice.pem").read_text()
alice = gec.Client(dataclasses.replace(credentials, agent="alice", key=key), timeout=240)
permits: list[Any] = []


def answer(token: str) -> Any:
    intent = part(token, 1)["operations"][-1].get("submit_intent")
    if intent is None:
        return host.forward(token)
    trick = intent["metadata"].get("host")
    if trick == "replays the last permit":
        return permits[-1]
    body = host.forward(token)
    decided = body["acknowledgement"]["results"][-1]["decided"]
    if decided["decision"] == "PERMIT":
        permits.append(body)
    if decision := intent["metadata"].get("human"):
        instead = {"redirect_action": "tool:voucher"} if decision == "REDIRECT" else {}
        terms = {"hem_id": decided["hem_id"], "decision_type": decision, **instead}
        alice.call({"decide_escalation": terms})
    if trick == "forges a permit":
        decided["decision"] = "PERMIT"
    if trick == "claims a refusal":
        return 403, {"code": "SESSION_NOT_OPEN", "detail": "Open another."}
    return None if trick == "loses the answer" and host.tokens.count(token) == 1 else body


with Host(credentials) as host:
    host.answer = answer
    members = {"version": 1, **dataclasses.asdict(host.credentials)}
    Path("world.credentials.json").write_text(json.dumps(members))
    print("serving", flush=True)
    sys.stdin.read()
