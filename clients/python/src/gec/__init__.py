"""Puts an agent's tools under a Governing Enforcement Component. Start with `Agent`."""

from gec._agent import Agent
from gec._attestation import Attestation
from gec._client import Answer, Client, Mark
from gec._credentials import Credentials
from gec._errors import (
    AttestationExpired,
    CredentialsError,
    Denied,
    GecError,
    Limit,
    NotApproved,
    OutcomeUnknown,
    PartlyRun,
    Redirected,
    Refused,
    Terminated,
    Undecided,
    Unreachable,
    Unrecorded,
    Unsendable,
    Untrusted,
)
from gec._session import Action, Session

__version__ = "0.2.0"

__all__ = [
    "Action",
    "Agent",
    "Answer",
    "Attestation",
    "AttestationExpired",
    "Client",
    "Credentials",
    "CredentialsError",
    "Denied",
    "GecError",
    "Limit",
    "Mark",
    "NotApproved",
    "OutcomeUnknown",
    "PartlyRun",
    "Redirected",
    "Refused",
    "Session",
    "Terminated",
    "Undecided",
    "Unreachable",
    "Unrecorded",
    "Unsendable",
    "Untrusted",
]
