"""Whether to believe a GEC, and whether it signed an acknowledgement."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime, timezone
from typing import Any

import rfc8785
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from gec import _jose
from gec._errors import AttestationExpired, CredentialsError, Untrusted

_HARDWARE = ("tpm", "sev-snp")
_SIGNATURES = ("gec_signature", "kernel_signature", "kia_verifier_signature")
_MALFORMED = (LookupError, TypeError, ValueError, AttributeError, RecursionError)
_SORTED = json.JSONEncoder(
    ensure_ascii=False, allow_nan=False, separators=(",", ":"), sort_keys=True
)


@contextmanager
def reading(what: str) -> Iterator[None]:
    """The host may send anything, and all that is wrong with it is `Untrusted`."""
    try:
        yield
    except InvalidSignature:
        raise Untrusted(f"the signature of {what} does not verify") from None
    except _MALFORMED as error:
        raise Untrusted(f"{what} is malformed") from error


def _key(encoded: str) -> tuple[Ed25519PublicKey, str]:
    raw = _jose.decode(encoded)
    return Ed25519PublicKey.from_public_bytes(raw), hashlib.sha256(raw).hexdigest()


@dataclass(frozen=True)
class Attestation:
    """What a trusted verifier says of the GEC."""

    instance: str
    key_id: str
    label: str
    """`L3` if the enclave is attested, and `L2` if the trust file lets it go without."""
    root_of_trust: str
    """`none`, `emulated`, `provider`, `tpm` or `sev-snp`. Only the last two are hardware."""
    expires_at: datetime
    key: Ed25519PublicKey = field(repr=False, compare=False)

    @property
    def has_expired(self) -> bool:
        return self.expires_at <= datetime.now(timezone.utc)

    def check(self, acknowledgement: dict[str, Any], request: str) -> None:
        """Checks that the attested key signed this acknowledgement, and for this request."""
        with reading("the acknowledgement"):
            signature = acknowledgement["kernel_signature"]
            if (signature["key_id"], signature["algorithm"]) != (self.key_id, "Ed25519"):
                raise Untrusted("the acknowledgement is not signed by the attested key")
            signed = {name: v for name, v in acknowledgement.items() if name not in _SIGNATURES}
            self._verify(_jose.decode(signature["signature"]), signed)
            if signature["label"] != self.label:
                raise Untrusted(f"the acknowledgement's label is not {self.label}, as attested")
            digest = hashlib.sha256(request.rpartition(".")[0].encode()).hexdigest()
            if signed["request_hash"] != f"sha256:{digest}":
                raise Untrusted("the acknowledgement is for another request")
            if signed["gec_instance_id"] != self.instance:
                raise Untrusted("the acknowledgement is from another instance")
            # The host could be replaying the old result of a key that has since been stolen.
            grants = any(not {"refused", "readable"} & set(each) for each in signed["results"])
        if grants and self.has_expired:
            raise AttestationExpired(
                f"the GEC's attestation expired at {self.expires_at}; is its verifier up?"
            )

    def _verify(self, signature: bytes, signed: dict[str, Any]) -> None:
        # Sorted JSON is far quicker to write than RFC 8785, and differs from it only in some
        # floats and keys. Either says the same as `signed`, so a signature over either will do.
        try:
            self.key.verify(signature, _SORTED.encode(signed).encode())
        except InvalidSignature:
            self.key.verify(signature, rfc8785.dumps(signed))


class Trust:
    """What a client needs of the trust file."""

    def __init__(self, trust: Mapping[str, Any], require_hardware: bool) -> None:
        try:
            if trust["version"] != 1:
                raise CredentialsError("`trust` is of a version that needs a newer client")
            # Earlier keys vouch for old records, and never for a live enclave.
            self._verifier, self._verifier_id = _key(trust["verifier_keys"][-1])
            self._instances = list(trust.get("gec_instance_ids") or ())
        except _MALFORMED as error:
            raise CredentialsError("`trust` is not a trust file with a verifier's key") from error
        self._allow_unattested = trust.get("allow_unattested") is True
        self._require_hardware = require_hardware

    def appraise(self, answer: dict[str, Any]) -> Attestation:
        """An expired result still names the key, so that a lapsed GEC's refusals can be read."""
        with reading("the attestation result"):
            head, payload, signature = answer["result"].split(".")
            header = json.loads(_jose.decode(head))
            if header.get("kid") != self._verifier_id:
                raise Untrusted("the GEC's verifier is not the trust file's newest")
            self._verifier.verify(_jose.decode(signature), f"{head}.{payload}".encode())
            if (header["alg"], header["typ"]) != ("EdDSA", "JWT") or "crit" in header:
                raise Untrusted("the verifier's token is not an attestation result")
            claims = json.loads(_jose.decode(payload))
            status, certificate = (
                claims["submods"]["gec"]["ear_status"],
                claims["gec_key_certificate"],
            )
            if status != "affirming" and not (status == "none" and self._allow_unattested):
                raise Untrusted(f"the GEC's attestation has the status {status!r}")
            instance, root = certificate["gec_instance_id"], certificate["root_of_trust"]
            if self._instances and instance not in self._instances:
                raise Untrusted(f"instance {instance} is not in the trust file")
            if self._require_hardware and root not in _HARDWARE:
                raise Untrusted(f"the GEC's root of trust is {root!r}, not hardware")
            key, key_id = _key(certificate["public_key"])
            expires_at = datetime.fromisoformat(certificate["expires_at"].replace("Z", "+00:00"))
            label = "L3" if status == "affirming" else "L2"
            return Attestation(instance, key_id, label, root, expires_at, key)
