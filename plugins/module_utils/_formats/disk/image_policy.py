"""Image policies as in systemd.image-policy(7): which partitions an image may have, and how protected."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from ..._errors import ErrorCode, FleetError
from ..text import closest

DESIGNATORS = (
    *("root", "usr", "home", "srv", "esp", "xbootldr", "swap", "tmp", "var"),
    *("root-verity", "usr-verity", "root-verity-sig", "usr-verity-sig"),
)
PROTECTIONS = frozenset({"verity", "signed", "encrypted", "unprotected"})
_IGNORE = frozenset({"unused", "absent"})
_OPEN = PROTECTIONS | _IGNORE
_PARTITION_FLAGS = frozenset({"read-only-on", "read-only-off", "growfs-on", "growfs-off"})
_WORDS = {"open": _OPEN, "ignore": _IGNORE, **{word: frozenset({word}) for word in _OPEN | _PARTITION_FLAGS}}
_SHORTHANDS = {"*": "=open", "-": "=ignore", "": "=ignore", "~": "=absent"}


@dataclass(frozen=True)
class ImagePolicy:
    """`rules` holds the flags of each designator that the policy names; the empty designator is the default."""

    text: str
    rules: dict[str, frozenset[str]]

    def flags(self, designator: str) -> frozenset[str]:
        if designator in self.rules:
            return self.rules[designator]
        data, role = designator.partition("-")[::2]
        if role:
            # The partitions that protect another follow its rule.
            wanted = self.flags(data)
            served = {"signed"} if role == "verity-sig" else {"signed", "verity"}
            if wanted & served:
                needed = wanted & PROTECTIONS <= served
                return wanted & (_IGNORE | _PARTITION_FLAGS) | {"unprotected"} | (frozenset() if needed else _IGNORE)
        return self.rules.get("", _IGNORE)

    def allows_flag(self, designator: str, name: str, value: bool) -> bool:
        """`name` is "read-only" or "growfs". A rule that names neither value allows both."""
        named = self.flags(designator) & {f"{name}-on", f"{name}-off"}
        return not named or f"{name}-{'on' if value else 'off'}" in named


def parse_image_policy(text: str, origin: str) -> ImagePolicy:
    rules: dict[str, frozenset[str]] = {}
    for rule in _SHORTHANDS.get(text.strip(), text).split(":"):
        designator, equals, words = (part.strip() for part in rule.partition("="))
        if not equals:
            raise _invalid(origin, f"the rule {rule!r} has no =")
        if designator and designator not in DESIGNATORS:
            raise _invalid(origin, f"{designator!r} is no kind of partition", designator, DESIGNATORS)
        if designator in rules:
            raise _invalid(origin, f"there are two rules for {designator or 'the default'}")
        flags: frozenset[str] = frozenset()
        for word in () if words in ("", "-") else map(str.strip, words.split("+")):
            if word not in _WORDS:
                raise _invalid(origin, f"{word!r} is no policy flag", word, _WORDS)
            flags |= _WORDS[word]
        rules[designator] = flags if flags & _OPEN else flags | _OPEN
    return ImagePolicy(text, rules)


def _invalid(origin: str, problem: str, word: str = "", known: Iterable[str] = ()) -> FleetError:
    guesses = closest(word, known)
    hint = f"Did you mean {guesses[0]}?" if guesses else "A policy looks like root=signed+absent:usr=signed+absent."
    return FleetError(ErrorCode.INVALID_OPTION, f"{origin}: {problem}", hint=hint)
