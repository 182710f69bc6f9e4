"""A call outside a session does not wait for its close, and the close is neither lost nor hidden."""

import os
import subprocess
import sys
import threading

import pytest
from conftest import await_closes
from hostile import kinds, part

import gec

PENDING = (503, {"code": "CLOSE_PENDING"})


def work_of(agent):
    return agent.tool(name="work")(lambda: "done")


def test_a_call_returns_with_its_outcome_logged_while_the_close_is_held(host, office):
    released = threading.Event()
    host.on("close_session", lambda token: released.wait() and host.forward(token))
    agent = gec.Agent(host.credentials, timeout=240)
    try:
        assert [work_of(agent)() for _ in range(3)] == ["done"] * 3
        with pytest.raises(gec.Denied):
            agent.tool(name="delete")(lambda: None)()
        assert (office.outcomes(), office.records("SESSION_CLOSING")) == (["SUCCESS"] * 3, [])
    finally:
        released.set()
    agent.flush()
    closes = office.records("SESSION_CLOSING")
    assert sorted(it["close_reason"] for it in closes) == ["ERROR"] + ["NORMAL_COMPLETION"] * 3
    assert all(it["task_ended"] for it in closes)
    assert len(office.records("SAR_GENERATED")) == 4


def test_a_missing_receipt_is_reported_and_flush_waits_for_it(host, office, caplog, monkeypatch):
    monkeypatch.setattr("gec._closer._PATIENCE", 0.05)
    host.on("close_session", lambda token: host.forward(token) and PENDING)
    agent = gec.Agent(host.credentials, timeout=240)
    work_of(agent)()
    await_closes()
    assert "is closed, but its record has no confirmed receipt" in caplog.text
    agent.client.timeout = 0.1
    with pytest.raises(gec.Unrecorded, match="1 of their closes"):
        agent.flush()
    host.be_honest()
    agent.client.timeout = 240
    agent.flush()
    assert len(office.records("SAR_GENERATED")) == 1


def test_a_host_cannot_pass_off_a_dropped_close_as_pending(host, office, monkeypatch):
    monkeypatch.setattr("gec._closer._PATIENCE", 0.05)

    def drop(token):
        has_asked = any("session_status" in kinds(each) for each in host.tokens)
        return host.forward(token) if has_asked else PENDING

    host.on("close_session", drop)
    work_of(gec.Agent(host.credentials, timeout=240))()
    await_closes()
    assert len(office.records("SESSION_CLOSING")) == 1


def test_a_close_that_failed_is_reported_and_goes_with_the_next(host, office, caplog):
    host.on("close_session", lambda token: (403, {"code": "SESSION_NOT_OPEN"}))
    agent = gec.Agent(host.credentials, timeout=240)
    work_of(agent)()
    with pytest.raises(gec.Unrecorded, match="not confirmed"):
        agent.flush()
    assert "is not closed" in caplog.text
    host.be_honest()
    work_of(agent)()
    await_closes()
    assert len(office.records("SESSION_CLOSING")) == 2


def test_callers_wait_rather_than_fill_the_object_with_sessions(host, office, monkeypatch):
    monkeypatch.setattr("gec._closer._BATCH", 2)
    monkeypatch.setattr("gec._closer._LINGER", 240)
    agent = gec.Agent(host.credentials, timeout=240)
    for _ in range(7):
        work_of(agent)()
    agent.flush()
    open_now, most = set(), 0
    for token in host.tokens:
        for operation in part(token, 1)["operations"]:
            open_now |= {it["session_id"] for it in [operation.get("submit_intent")] if it}
            open_now -= {it["session_id"] for it in [operation.get("close_session")] if it}
            most = max(most, len(open_now))
    assert not open_now and 2 <= most <= 4


PROGRAM = """
import atexit, multiprocessing, gec
work = gec.Agent("bot.credentials.json", timeout=240).tool(name="work")(lambda: None)
atexit.register(work)
work()
child = multiprocessing.get_context("fork").Process(target=work)
child.start()
child.join()
work()
"""


def test_no_close_is_lost_to_an_exit_or_a_fork(office):
    path = {"PYTHONPATH": os.path.dirname(gec.__path__[0])}
    subprocess.run([sys.executable, "-c", PROGRAM], env=os.environ | path, check=True)
    assert len(office.records("SESSION_CLOSING")) == len(office.records("SESSION_OPENED")) == 4
