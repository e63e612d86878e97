"""The size of a wave, and the other limits that count hosts."""

from __future__ import annotations

import re
from dataclasses import dataclass
from fractions import Fraction

from ....module_utils._errors import ErrorCode, FleetError


@dataclass(frozen=True)
class Amount:
    """A number of hosts, or a percentage of them."""

    value: Fraction
    is_percentage: bool

    def of(self, total: int) -> Fraction:
        return self.value * total / 100 if self.is_percentage else self.value

    def __str__(self) -> str:
        return f"{float(self.value):g}{'%' if self.is_percentage else ''}"


def parse_amount(value: object, what: str, *, may_be_zero: bool = False) -> Amount:
    match = re.fullmatch(r"([0-9]{1,9})|([0-9]{1,3}(?:\.[0-9]{1,6})?) ?%", str(value).strip())
    amount = Amount(Fraction(match[1] or match[2]), bool(match[2])) if match else None
    if not amount or not (amount.value or may_be_zero) or (amount.is_percentage and amount.value > 100):
        raise FleetError(
            ErrorCode.INVALID_OPTION,
            f"{what}: {value!r} is no number of hosts",
            hint='Give a count, or a share such as "25%".',
        )
    return amount
