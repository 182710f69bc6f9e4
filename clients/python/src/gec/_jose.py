"""Compact JWS (RFC 7515), as far as the GEC uses it."""

import base64
import json
from typing import Any

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, utils

from gec._errors import CredentialsError

_COMPACT = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":"))


def encode(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def decode(text: str) -> bytes:
    data = base64.urlsafe_b64decode(text + "=" * (-len(text) % 4))
    if encode(data) != text:
        raise ValueError("it is not base64url")
    return data


def serialise(value: Any) -> bytes:
    return _COMPACT.encode(value).encode()


class Signer:
    def __init__(self, principal: str, pem: str) -> None:
        try:
            key = serialization.load_pem_private_key(pem.encode(), password=None)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            key = None
        self._key: ed25519.Ed25519PrivateKey | ec.EllipticCurvePrivateKey
        if isinstance(key, ed25519.Ed25519PrivateKey):
            self._key, algorithm = key, "EdDSA"
        elif isinstance(key, ec.EllipticCurvePrivateKey) and isinstance(key.curve, ec.SECP256R1):
            self._key, algorithm = key, "ES256"
        else:
            raise CredentialsError("`key` must be an unencrypted Ed25519 or P-256 key in PEM")
        header = {"alg": algorithm, "kid": principal, "typ": "gec-request+jwt"}
        self._header = encode(serialise(header))

    def sign(self, claims: dict[str, Any]) -> str:
        signed = f"{self._header}.{encode(serialise(claims))}"
        if isinstance(self._key, ed25519.Ed25519PrivateKey):
            signature = self._key.sign(signed.encode())
        else:
            der = self._key.sign(signed.encode(), ec.ECDSA(hashes.SHA256()))
            signature = b"".join(n.to_bytes(32, "big") for n in utils.decode_dss_signature(der))
        return f"{signed}.{encode(signature)}"
