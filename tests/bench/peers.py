"""The peers' logs, each called in this process at its fastest durable setting."""

import hashlib
import importlib
import importlib.metadata
import itertools
import logging
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

SESSION = 100
ROUNDS = 3

Append = Callable[[], None]


@dataclass(frozen=True)
class Peer:
    package: str
    version: str
    events_per_s: float
    work: str


def load(module: str) -> Any:
    """The peers are installed only for a benchmark, so the type checker does not see them."""
    return importlib.import_module(module)


class LoadedKey:
    """Given a PEM instead, Obsigna would parse the key again for each receipt."""

    def __init__(self) -> None:
        ed25519 = load("cryptography.hazmat.primitives.asymmetric.ed25519")
        self.key = ed25519.Ed25519PrivateKey.generate()

    def sign(self, message: bytes) -> bytes:
        return bytes(self.key.sign(message))

    def get_public_key(self) -> bytes:
        return bytes(self.key.public_key().public_bytes_raw())


@contextmanager
def obsigna(path: Path) -> Iterator[Append]:
    sdk, create = load("obsigna"), load("obsigna.receipt.create")
    store = load("obsigna.store.store").ReceiptStore(str(path))
    # Its default journal syncs more often, and it has no option for this.
    store._conn.execute("PRAGMA journal_mode=WAL")
    store._conn.execute("PRAGMA synchronous=FULL")
    key, numbers = LoadedKey(), itertools.count()
    previous: str | None = None

    def append() -> None:
        nonlocal previous
        session, step = divmod(next(numbers), SESSION)
        unsigned = create.create_receipt(
            create.CreateReceiptInput(
                issuer={"id": "did:agent:support"},
                principal={"id": "did:user:operator"},
                action={"type": "order.refund", "risk_level": "low"},
                outcome={"status": "success"},
                chain={
                    "chain_id": f"session-{session}",
                    "sequence": step + 1,
                    "previous_receipt_hash": previous if step else None,
                },
            )
        )
        receipt = sdk.sign_receipt(unsigned, key, "did:agent:support#key")
        previous = sdk.hash_receipt(receipt)
        store.insert(receipt, previous)

    try:
        yield append
        if store.stats().total != next(numbers):
            raise RuntimeError("obsigna did not store every receipt")
    finally:
        store.close()


@contextmanager
def cmcp(path: Path) -> Iterator[Append]:
    chains = load("cmcp_runtime.audit.chain")
    store = load("cmcp_runtime.audit.store").SqliteAuditStore(path)
    # It warns that the chain is anchored in no TEE.
    logging.getLogger("cmcp_runtime").setLevel(logging.ERROR)
    numbers = itertools.count()
    chain: Any = None

    def append() -> None:
        nonlocal chain
        session, step = divmod(next(numbers), SESSION)
        if step == 0:
            chain = chains.AuditChain(f"session-{session}", store=store)
        chain.append(
            "tool_call",
            call_id=str(step),
            tool_name="order.refund",
            policy_decision="allow",
            request_payload_hash="sha256:" + hashlib.sha256(str(step).encode()).hexdigest(),
        )

    try:
        yield append
        if not chain.verify_chain():
            raise RuntimeError("cmcp-runtime's chain does not verify")
    finally:
        store.close()


PEERS: list[tuple[str, Callable[[Path], AbstractContextManager[Append]], str]] = [
    (
        "obsigna",
        obsigna,
        (
            "builds, signs, chains and syncs one receipt (SQLite WAL, full sync). This is its "
            "Python SDK, not the Go daemon that it recommends for production"
        ),
    ),
    (
        "cmcp-runtime",
        cmcp,
        (
            "chains and syncs one unsigned entry (SQLite WAL, full sync). Only its audit chain is "
            "timed, without its proxy, its Cedar decision or the claim that it signs for a session"
        ),
    ),
]


def rate(append: Append, seconds: float) -> float:
    started, count = time.perf_counter(), 0
    while count == 0 or time.perf_counter() - started < seconds:
        append()
        count += 1
    return count / (time.perf_counter() - started)


def measure(directory: Path, seconds: float) -> list[Peer]:
    """Each peer gets the median of three rounds, after a session to warm up."""
    measured = []
    for package, opened, work in PEERS:
        with opened(directory / f"{package}.sqlite") as append:
            for _ in range(SESSION):
                append()
            rates = [rate(append, seconds / ROUNDS) for _ in range(ROUNDS)]
        version = importlib.metadata.version(package)
        measured.append(Peer(package, version, statistics.median(rates), work))
    return measured
