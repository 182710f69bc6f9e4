"""What can go wrong. After any of these but `Unrecorded` and `PartlyRun`, the tool has not run."""

from dataclasses import dataclass
from decimal import Decimal

_LONGEST_WINDOW = 90 * 86_400
_UNITS = {"d": 86_400, "h": 3600, "m": 60, "s": 1}


class GecError(Exception):
    """The base of this package's errors."""


class CredentialsError(GecError):
    """The credentials cannot be read or used."""


class Unsendable(GecError):
    """The arguments cannot be put to the GEC as they are."""

    logged: str | None = None
    """What the log says of the refusal."""


class Unreachable(GecError):
    """No acknowledgement came in time. The request may have taken effect all the same."""


class Untrusted(GecError):
    """What the host sent is not the word of an attested enclave about this request."""


class AttestationExpired(Untrusted):
    """The verifier's result has expired, so only the GEC's refusals are believed."""


class Refused(GecError):
    """An operation was not taken up. Unless `acknowledged`, that is only the host's word."""

    def __init__(self, code: str, detail: str, acknowledged: bool) -> None:
        super().__init__(code, detail, acknowledged)
        self.code, self.detail, self.acknowledged = code, detail, acknowledged

    def __str__(self) -> str:
        return "".join(c if c.isprintable() else "?" for c in f"{self.code}: {self.detail}")


@dataclass(frozen=True)
class Limit:
    """The history that a denial rested on. `total` includes the call that was denied."""

    name: str
    measure: str
    """`count`, `sum` or `formerly`."""
    per: str
    """`task`, `agent`, `mandate` or `user`."""
    window_seconds: int
    total: Decimal

    def __str__(self) -> str:
        state = f"would come to {self.total:f}"
        if self.measure == "formerly":
            state = "has happened" if self.total else "has not happened"
        seconds = self.window_seconds
        unit = next(unit for unit, size in _UNITS.items() if seconds % size == 0)
        window = f" within {seconds // _UNITS[unit]}{unit}" if seconds < _LONGEST_WINDOW else ""
        return f"`{self.name}` {state} for this {self.per}{window}"


class Denied(GecError):
    """The GEC denied the intent. `rule` is the policy or the regulation record that it cites."""

    def __init__(
        self,
        action: str,
        code: str,
        rule: str,
        limit: Limit | None = None,
        evaluation_failed: bool = False,
    ) -> None:
        super().__init__(action, code, rule)
        self.action, self.code, self.rule = action, code, rule
        self.limit, self.evaluation_failed = limit, evaluation_failed

    def __str__(self) -> str:
        why = f": {self.limit}" if self.limit else ""
        if self.evaluation_failed:
            why = ": a rule could not be evaluated on these arguments"
        return f"the GEC denied `{self.action}` under `{self.rule}` ({self.code}){why}"


class NotApproved(GecError):
    """The intent went to a human, and got no approval."""

    def __init__(self, action: str, hem_id: str) -> None:
        super().__init__(action, hem_id)
        self.action, self.hem_id = action, hem_id


class Redirected(NotApproved):
    """The human declined it, perhaps naming an action to ask for `instead`."""

    instead: str | None = None

    def __str__(self) -> str:
        suggestion = f", and suggests `{self.instead}` instead" if self.instead else ""
        return f"a human declined `{self.action}`{suggestion}"


class Terminated(NotApproved):
    """The mandate was revoked, as a human's TERMINATE does."""

    def __str__(self) -> str:
        return f"`{self.action}` was not approved, and the agent's mandate has been revoked"


class Undecided(NotApproved):
    """Nobody decided in time. The mandate stands."""

    def __str__(self) -> str:
        return f"`{self.action}` needs a human's approval, and nobody gave it in time"


class PartlyRun(GecError):
    """The tool had begun when a governed call within it raised `__cause__`. It may have had effects."""


class Unrecorded(GecError):
    """The tool ran, but the GEC has not acknowledged that or the close. Do not run it again.

    `result` is what it returned. The outcome is sent again with the session's next request.
    """

    result: object = None


class OutcomeUnknown(Exception):
    """For a tool to raise when it cannot tell whether it took effect. The log then says so."""
