"""How a run can end for a host."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ....module_utils._errors import ErrorCode
from ....module_utils._values import Word
from ..host.verdict import Verdict
from ..settings.run import Mode


class Outcome(Word):
    FAILED = "failed"
    UNREACHABLE = "unreachable"
    ROLLED_BACK = "rolled_back"
    DEFERRED = "deferred"
    NOT_ATTEMPTED = "not_attempted"
    UPDATED = "updated"
    STAGED = "staged"
    ALREADY_CURRENT = "already_current"
    UNMANAGED = "unmanaged"

    @property
    def in_words(self) -> str:
        return self.replace("_", " ")


GOALS = {
    Mode.ROLLOUT: Outcome.UPDATED,
    Mode.APPLY: Outcome.UPDATED,
    Mode.STAGE: Outcome.STAGED,
    Mode.ROLLBACK: Outcome.ROLLED_BACK,
}


@dataclass(frozen=True)
class Result:
    """`banned` is the version that a verdict of bad is on.

    One that `has_flaw` is not clean whatever its outcome. A host that `is_spared` waits because the operator said so.
    """

    outcome: Outcome
    reason: str = ""
    error: ErrorCode | None = None
    verdict: Verdict | None = None
    banned: str | None = None
    has_flaw: bool = False
    is_spared: bool = False

    def adding(self, reason: str) -> Result:
        return replace(self, reason=joined(self.reason, reason))


def joined(*reasons: str) -> str:
    parts = list(dict.fromkeys(filter(None, reasons)))
    return "; ".join([*(part.rstrip(".") for part in parts[:-1]), *parts[-1:]])
