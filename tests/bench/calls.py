"""Times one governed call as an agent makes it: through `gec mcp`, and through the Python client.

Run as a program, it is the MCP server behind the gateway, whose one tool does nothing.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

ARGUMENTS = {"order": "A1042", "amount": 20}
WARM_UP = 20


@dataclass(frozen=True)
class Calls:
    """The median of each, in µs."""

    mcp_us: float
    python_in_session_us: float
    python_alone_us: float


def median_micros(call: Callable[[], object], seconds: float) -> float:
    """Each call follows the last at once, so it also waits for the record of that one's outcome."""
    for _ in range(WARM_UP):
        call()
    times: list[float] = []
    until = time.perf_counter() + seconds
    while not times or time.perf_counter() < until:
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return statistics.median(times) * 1e6


@contextmanager
def deployment(gec: Path, directory: Path) -> Iterator[Path]:
    """Runs one with the starter policy, and gives an agent's credentials."""
    environment = os.environ | {"GEC_DIR": str(directory / "deployment")}
    credentials = directory / "credentials.json"

    def run(*arguments: str, check: bool = True) -> bool:
        ran = subprocess.run([gec, *arguments], env=environment, capture_output=True, check=check)
        return ran.returncode == 0

    run("init", "--platform", "process", "--port", "0")
    up = subprocess.Popen([gec, "up", "--log", "error"], env=environment, stdout=subprocess.DEVNULL)
    try:
        while up.poll() is None and not run("status", check=False):
            time.sleep(0.05)
        run("agent", "add", "bot", "--approver", "alice", "--out", str(credentials))
        yield credentials
    finally:
        up.terminate()
        up.wait()


def through_gateway(gec: Path, credentials: Path, seconds: float) -> float:
    command = [str(gec), "mcp", "--credentials", str(credentials), "--", sys.executable, __file__]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as gateway:
        requests, answers = gateway.stdin, gateway.stdout
        assert requests is not None and answers is not None
        ids = iter(range(sys.maxsize))

        def call() -> None:
            params = {"name": "refund", "arguments": ARGUMENTS}
            request = {"jsonrpc": "2.0", "id": next(ids), "method": "tools/call", "params": params}
            requests.write(json.dumps(request).encode() + b"\n")
            requests.flush()
            answer = json.loads(answers.readline())
            if answer.get("result") != {"content": []}:
                raise RuntimeError(f"the call did not reach the server: {answer}")

        return median_micros(call, seconds)


def measure(gec: Path, directory: Path, seconds: float) -> Calls:
    sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "clients/python/src"))
    from gec import Agent

    with deployment(gec, directory) as credentials:
        agent = Agent(credentials)

        @agent.tool
        def refund(order: object, amount: object) -> None:
            pass

        with agent.session():
            in_session = median_micros(lambda: refund(**ARGUMENTS), seconds)
        alone = median_micros(lambda: refund(**ARGUMENTS), seconds)
        agent.flush()
        return Calls(through_gateway(gec, credentials, seconds), in_session, alone)


if __name__ == "__main__":
    for line in sys.stdin:
        reply = {"jsonrpc": "2.0", "id": json.loads(line)["id"], "result": {"content": []}}
        print(json.dumps(reply), flush=True)
