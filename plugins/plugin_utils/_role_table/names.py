"""Tells a slip in the name of one of our variables from a variable of the operator's own."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

# One letter for another is what most often makes a new word, as node of mode, so it counts for more than other slips.
_SLIP, _OTHER_LETTER = 2, 3
_ADDITIVE = ("sysupdate_features", "sysupdate_component_features", "sysext_images")


@dataclass(frozen=True)
class NearMiss:
    """One that is not `sure` may well be a name of the operator's own."""

    typed: str
    meant: str
    is_sure: bool

    def __str__(self) -> str:
        return f"The variable {self.typed} is not one of imagefleet.linux. Did you mean {self.meant}?"


def near_misses(names: Iterable[str], known: Collection[str]) -> Iterator[NearMiss]:
    letters = {name: _letters(name) for name in known}
    alphabets = {name: frozenset(text) for name, text in letters.items()}
    for name in sorted(set(names).difference(known)):
        if name.partition("__")[0] in _ADDITIVE:
            continue
        typed = _letters(name)
        alphabet = frozenset(typed)
        # Every host has dozens of names, so the cheap tests come first.
        near = (
            one for one in known if abs(len(letters[one]) - len(typed)) <= 3 and len(alphabets[one] ^ alphabet) <= 4
        )
        costs = ((0 if _words(name) == _words(one) else _cost(typed, letters[one]), one) for one in near)
        cost, meant = min(costs, default=(0, ""))
        # A longer name leaves room for more slips.
        allowed = min(5, max(2, len(meant.partition("_")[2]) - 3))
        if meant and cost <= allowed + 1:
            yield NearMiss(name, meant, is_sure=cost <= allowed and not name.startswith(f"{meant}_"))


def _letters(name: str) -> str:
    return name.lower().replace("_", "").replace("-", "")


def _words(name: str) -> list[str]:
    return sorted(name.split("_"))


def _cost(typed: str, meant: str) -> int:
    """Of the letters that are missing, added, swapped with their neighbour, or replaced."""
    rows = [list(range(0, _SLIP * len(meant) + 1, _SLIP))]
    for at, letter in enumerate(typed):
        above, row = rows[-1], [rows[-1][0] + _SLIP]
        for column, other in enumerate(meant):
            cost = min(above[column + 1] + _SLIP, row[-1] + _SLIP, above[column] + _OTHER_LETTER * (letter != other))
            if at and column and (letter, typed[at - 1]) == (meant[column - 1], other):
                cost = min(cost, rows[-2][column - 1] + _SLIP)
            row.append(cost)
        rows.append(row)
    return rows[-1][-1]
