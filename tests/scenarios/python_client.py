"""Plays the scenarios with the Python client, and prints what it saw of each call."""

import contextlib
import json
import sys
from pathlib import Path
from typing import Any

import gec

ENDINGS = {"fails": OSError, "is_unsure": gec.OutcomeUnknown}


def expand(members: dict[str, Any]) -> Any:
    if "$repeat" in members:
        return members["$repeat"][0] * members["$repeat"][1]
    return int(members["$integer"]) if "$integer" in members else members


def play(session: gec.Session, call: dict[str, Any]) -> str:
    try:
        with (
            contextlib.suppress(*ENDINGS.values()),
            session.action(call["action"], call["arguments"]) as action,
        ):
            if "tool" in call:
                raise ENDINGS[call["tool"]]
            action.result = "déjà done"
    except gec.Denied as denial:
        return f"denied {denial.rule if denial.code == 'POLICY_DENY' else denial.code}"
    except gec.Redirected as redirected:
        return f"redirected {redirected.instead}"
    except gec.Refused as refusal:
        return f"refused {refusal.code if refusal.acknowledged else 'unsigned'}"
    except (gec.Unsendable, gec.Untrusted) as error:
        return type(error).__name__.lower()
    return "ran"


agent = gec.Agent("world.credentials.json", timeout=240)
for scenario in json.loads(Path(sys.argv[1]).read_bytes(), object_hook=expand):
    with agent.session() as session:
        for call in scenario["calls"]:
            print(play(session, call))
