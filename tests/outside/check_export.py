"""Checks each SAR of an export, with its statement and receipt, using only others' libraries."""

import base64
import hashlib
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import rfc8785
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey


def unbase64(text):
    return base64.urlsafe_b64decode(text + "=" * (-len(text) % 4))


def scitt_cose(*arguments):
    tool = Path(sys.executable).with_name("scitt-cose")
    subprocess.run([tool, *arguments], check=True, stdout=subprocess.DEVNULL)


export = Path(sys.argv[1])
keys = {
    key["kid"]: unbase64(key["x"]) for key in json.loads((export / "jwks.json").read_text())["keys"]
}
checked = 0
for path in (export / "sars").iterdir():
    sar = json.loads(path.read_text())
    whole = rfc8785.dumps(sar)
    signature = sar.pop("kernel_signature")
    raw = keys[signature["key_id"]]
    assert hashlib.sha256(raw).hexdigest() == signature["key_id"]
    key = Ed25519PublicKey.from_public_bytes(raw)
    key.verify(unbase64(signature["signature"]), rfc8785.dumps(sar))

    statement = export / "scitt" / f"{sar['sar_id']}.statement.cose"
    assert whole in statement.read_bytes()
    with tempfile.NamedTemporaryFile(suffix=".pem") as pem:
        pem.write(
            key.public_bytes(
                serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
            )
        )
        pem.flush()
        scitt_cose("--statement", statement, "--statement-pubkey", pem.name)
    scitt_cose(
        "--receipt",
        export / "scitt" / f"{sar['sar_id']}.receipt.cose",
        "--receipt-log-pubkey",
        export / "scitt" / "service.pem",
        "--leaf-entry-hex",
        hashlib.sha256(statement.read_bytes()).hexdigest(),
    )
    checked += 1

previous = bytes(32)
for sequence, line in enumerate((export / "log.jsonl").read_text().splitlines()):
    entry = json.loads(line)
    payload = hashlib.sha256(rfc8785.dumps(entry["payload"])).digest()
    entry_id = bytes.fromhex(entry["entry_id"].replace("-", ""))
    previous = hashlib.sha256(entry_id + sequence.to_bytes(8, "big") + payload + previous).digest()
    assert entry["chain_hash"] == f"sha256:{previous.hex()}"
print(checked)
