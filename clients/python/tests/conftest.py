"""Fixtures for a running deployment.

`cargo test --workspace --test system python::` provides one. By hand: `gec init --platform process`,
`gec up` and `gec agent add bot --approver alice`, then pytest in the same directory.
"""

import dataclasses
import json
import os
import subprocess
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest
from hostile import Host

import gec

# No framework is to report to its maker.
os.environ |= {
    "LANGSMITH_TRACING": "false",
    "LANGCHAIN_TRACING_V2": "false",
    "OPENAI_AGENTS_DISABLE_TRACING": "1",
    "OTEL_SDK_DISABLED": "true",
}


def run(*arguments: object) -> Any:
    done = subprocess.run(["gec", "--json", *map(str, arguments)], capture_output=True, check=False)
    assert done.returncode == 0, done
    return json.loads(done.stdout)


def caller(name: str) -> gec.Client:
    key = Path(f"deployment/keys/{name}.pem").read_text()
    credentials = gec.Credentials.load("bot.credentials.json")
    return gec.Client(dataclasses.replace(credentials, agent=name, key=key), timeout=240)


class Office:
    """The people around the agent."""

    def __init__(self) -> None:
        self.run = run
        self.alice, self.operator = caller("alice"), caller("operator")
        self.since = self.alice.send([{"list_escalations": {}}]).acknowledgement["sequence"]

    def decide(self, hem_id: str, decision: str, **details: object) -> None:
        decide = {"hem_id": hem_id, "decision_type": decision, **details}
        self.alice.call({"decide_escalation": decide})

    def waiting(self) -> list[Any]:
        return list(self.alice.call({"list_escalations": {}}))

    def records(self, event_type: str) -> list[Any]:
        """The records of this type since the test began."""
        query = {"collection": "entries", "event_type": event_type, "from_sequence": self.since}
        return [row["payload"]["record"] for row in self.operator.send([{"read": query}]).rows[0]]

    def arguments(self) -> list[Any]:
        return [intent["metadata"] for intent in self.records("IDP_SUBMITTED")]

    def refusals(self) -> list[tuple[str | None, str]]:
        return [(it.get("action"), it["reason"]) for it in self.records("CALL_REFUSED")]

    def outcomes(self) -> list[str]:
        return [it.get("detail", it["result"]) for it in self.records("ACTION_RESULT_RECORDED")]


def await_closes() -> None:
    for thread in threading.enumerate():
        if thread.name == "gec closer":
            thread.join()


@pytest.fixture(autouse=True)
def no_close_reaches_the_next_test() -> Iterator[None]:
    yield
    await_closes()


@pytest.fixture
def office() -> Office:
    return Office()


@pytest.fixture
def credentials() -> gec.Credentials:
    return gec.Credentials.load("bot.credentials.json")


@pytest.fixture
def agent(credentials: gec.Credentials) -> gec.Agent:
    return gec.Agent(credentials, timeout=240)


@pytest.fixture
def host(credentials: gec.Credentials) -> Iterator[Host]:
    with Host(credentials) as host:
        yield host
        await_closes()
