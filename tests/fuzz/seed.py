#!/usr/bin/env python3
"""Fills corpus/TARGET from the vectors in $GEC_VECTORS, and writes the dictionary."""

import base64
import hashlib
import json
import lzma
import os
import re
import struct
import sys
import uuid
from pathlib import Path

HERE = Path(__file__).parent
VECTORS = Path(os.environ["GEC_VECTORS"])
NEXT = b"--next--"
DIGEST = "sha256:" + "ab" * 32


def files(*patterns):
    paths = [path for pattern in patterns for path in sorted(VECTORS.glob(pattern))]
    if not paths:
        sys.exit(f"{VECTORS} has no {patterns[0]}")
    return paths


def contents(*patterns):
    return [path.read_bytes() for path in files(*patterns)]


def base64url(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=")


def seeds_json():
    time, identifier = "2026-01-02T03:04:05.678Z", "01890a5d-ac96-774b-bcce-b302099a8057"
    key = {"kty": "OKP", "crv": "Ed25519", "x": "A" * 43}
    payload = {
        "event_type": "SO_ARCHIVED",
        "recorded_at": time,
        "classification": "internal",
        "record": {"so_id": identifier},
    }
    hashes = dict.fromkeys(["payload_hash", "previous_hash", "chain_hash"], DIGEST)
    request = {"aud": "ab" * 32, "iat": 1, "jti": "a", "operations": [{"list_recoveries": {}}]}
    values = [
        [time, identifier, DIGEST, "ab" * 32, "A" * 43, key, 0.5, ["a\n"]],
        ["SO_ARCHIVED", payload["record"]],
        ["create_object", {"so_type_id": "a"}],
        {"entry_id": identifier, "sequence": 0, "timestamp": time, "payload": payload, **hashes},
        {"binding": {}, "possession": "A" * 86},
        payload,
        request,
    ]
    texts = [json.dumps(value, separators=(",", ":"), sort_keys=True).encode() for value in values]
    header = base64url(b'{"alg":"EdDSA","typ":"gec-request+jwt","kid":"a"}')
    token = b".".join([header, base64url(texts[-1]), b"A" * 86])
    origin = "gec/" + "ab" * 32
    note = f"{origin}\n7\n{'A' * 43}=\n\n— {origin} {'A' * 91}=\n— kia-verifier {'A' * 102}==\n"
    return texts + [token, note.encode()] + contents("scitt/jcs/*/*", "attestation/corim/*.jwt")


def seeds_wire():
    """Each kind of message, with empty fields and with a field that claims 2^63 bytes."""
    bodies = [bytes(count) for count in (0, 1, 2, 4, 16, 34)] + [b"\x80" * 9 + b"\x01"]
    frames = [bytes([1, 0, kind]) + body for kind in range(32) for body in bodies]
    return [struct.pack(">I", len(frame)) + frame for frame in frames]


def seeds_cbor():
    pairs = [
        path.read_bytes() + NEXT + path.with_name("statement.cose").read_bytes()
        for path in files("scitt/scitt-cose-v1/*/*/receipt.cose", "scitt/live-*/*receipt.cose")
    ]
    return pairs + contents("scitt/**/*.cose", "scitt/**/*.cbor", "attestation/corim/*.cbor")


def seeds_tpm():
    quotes = [
        NEXT.join(path.with_suffix(part).read_bytes() for part in (".pcrs", ".msg", ".sig"))
        for path in files("attestation/tpm/*.msg")
    ]
    # TPMT_PUBLIC: the type, SHA-256 names, an AK's attributes, no policy and no cipher.
    start = lambda kind: struct.pack(">HHIHH", kind, 0x0B, 0x50472, 0, 0x10)
    rsa = start(1) + struct.pack(">HHHIH", 0x14, 0x0B, 2048, 0, 256) + b"\xc5" * 256
    pem = contents("attestation/tpm/parsec-ecdsa.ak.pem")[0]
    point = base64.b64decode(b"".join(pem.splitlines()[1:-1]))[-64:]
    ecc = start(0x23) + struct.pack(">HHHHH32sH32s", 0x18, 0x0B, 3, 0x10, 32, point, 32, point[32:])
    logs = contents("attestation/eventlog/*.bin")
    return quotes + [rsa, ecc, pem] + logs + [log[:1024] for log in logs]


def seeds_snp():
    seeds = []
    for path in files("attestation/snp/*.report.bin"):
        pem = path.with_name(path.name.replace("report.bin", "certs.pem")).read_bytes()
        chain = [base64.b64decode(text) for text in re.findall(rb"-\n([^-]+)-----END", pem)]
        table, offset = b"", 24 * (len(chain) + 1)
        for der in chain:
            table += uuid.UUID("63da758d-e664-4564-adc5-f4b93be8accd").bytes
            table += struct.pack("<II", offset, len(der))
            offset += len(der)
        for certificates in (pem, chain[0], table + bytes(24) + b"".join(chain)):
            seeds.append(path.read_bytes() + NEXT + certificates)
    return seeds


def seeds_image():
    """The real files are megabytes long, so these are their skeletons."""

    def section(kind, body):
        return (struct.pack("<I", kind << 24 | len(body) + 4) + body).ljust(
            len(body) + 7 & ~3, b"\0"
        )

    compare = lambda opcode, at, value: opcode + struct.pack("<i", at) + value
    pei = compare(b"\x66\x81\x3d", 0x37, b"\xc0\x29") + compare(b"\x80\x3d", 0xA2, b"\0")
    pei = (pei + compare(b"\x80\x3d", 0x9C, b"\0")).ljust(0x100, b"\0")
    volumes = section(0x17, pei) + section(0x17, b"dxe")
    packed = lzma.compress(volumes, lzma.FORMAT_ALONE, preset=0)
    packed = packed[:5] + struct.pack("<Q", len(volumes)) + packed[13:]
    guid = lambda text: uuid.UUID(text).bytes_le
    body = section(2, guid("ee4e5898-3914-4259-9d6e-dc7bd79403cf") + b"\x18\0\1\0" + packed)
    firmware = struct.pack("<40x4s4xH22x18xBxI", b"_FVH", 0x48, 0x0B, len(body) + 24) + body

    entry = lambda name, data: data + struct.pack("<H", len(data) + 18) + guid(name)
    areas = [
        (0x800000, 0x2000, 1),
        (0x802000, 0x1000, 2),
        (0x803000, 0x1000, 3),
        (0x804000, 0x1000, 16),
    ]
    metadata = struct.pack("<4sIII", b"ASEV", 64, 1, 4) + b"".join(
        struct.pack("<III", *a) for a in areas
    )
    table = (
        entry("00f771de-1a7e-4fcb-890e-68c77e2fb44e", struct.pack("<I", 0x80B004))
        + entry("7255371f-3a3b-4b04-927b-1da6efa8d454", struct.pack("<II", 0x804C00, 0x400))
        + entry("dc886566-984a-4798-a75e-5585a7bf67cc", struct.pack("<I", 0x1000))
    )
    footer = entry("96b582de-1fb2-45f7-baea-a366c55a082d", table) + bytes(32)
    sev = metadata.ljust(0x1000 - len(footer), b"\0") + footer

    kernel = bytearray(0x400)
    struct.pack_into(
        "<2s58xI4sHH12xHHH", kernel, 0, b"MZ", 0x40, b"PE", 0x8664, 1, 0xA0, 0x206, 0x20B
    )
    struct.pack_into("<I44xI", kernel, 0x94, 0x200, 6)
    struct.pack_into("<8sIIII", kernel, 0xF8, b".text", 0x200, 0x200, 0x200, 0x200)
    struct.pack_into("<4sH", kernel, 0x202, b"HdrS", 0x20F)

    strings = b"\0.modinfo\0depends=a,b\0".ljust(32, b"\0")
    module = struct.pack("<7s9xHHI16xQ4xH4xHHH", b"\x7fELF\2\1\1", 1, 62, 1, 96, 64, 64, 2, 1)
    module += strings + bytes(64) + struct.pack("<II16xQQ24x", 1, 3, 64, len(strings))
    return [firmware, sev, bytes(kernel), module]


def seeds_ear():
    tokens = contents("attestation/corim/*.jwt")
    return tokens + [base64.urlsafe_b64decode(token.split(b".")[1] + b"==") for token in tokens]


def seeds_journal():
    body = b"\x01\x03{}\n\x01c\x01\x02{}"
    batch = b"\0GEC" + struct.pack(">I", len(body)) + hashlib.sha256(body).digest()[:8] + body
    return [batch, batch * 3, batch + batch[:-3], b"\0GEC\xff\xff\xff\xff" + bytes(8) + batch]


def seeds_package():
    """A package from `gec demo`, if $GEC_PACKAGE names one, with its arrays cut short."""
    if "GEC_PACKAGE" not in os.environ:
        return [b'{"audit_alert_records":[{}],"evidence":{"attestations":[]},"scope":{}}']
    package = json.loads(Path(os.environ["GEC_PACKAGE"]).read_text())
    entries, seeds = package["event_log_records"], []
    for start in range(2, len(entries), 4):
        part = {name: v[:1] if isinstance(v, list) else v for name, v in package.items()}
        part["event_log_records"] = entries[:2] + entries[start : start + 4]
        seeds.append(json.dumps(part, separators=(",", ":")).encode())
    return seeds


def dictionary():
    """The names of fields and the words of vocabularies."""
    source = "".join(path.read_text() for path in (HERE / "../records/src").rglob("*.rs"))
    fields = [f'\\"{name}\\":' for name in re.findall(r"^ {8}(\w+): ", source, re.MULTILINE)]
    words = [f'\\"{word}\\"' for word in re.findall(r'= "([\w+-]{1,58})"', source)]
    return "".join(f'"{token}"\n' for token in sorted({*fields, *words, NEXT.decode()}))


corpus = HERE / "corpus" / sys.argv[1]
corpus.mkdir(parents=True, exist_ok=True)
for seed in globals()[f"seeds_{sys.argv[1]}"]():
    (corpus / hashlib.sha1(seed).hexdigest()).write_bytes(seed)
(corpus.parent / "dictionary").write_text(dictionary())
