"""The words of ExecStart= and Environment=, as systemd.service(5) and systemd.syntax(7) describe them."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from .unit_file import unescape

_PIECE = re.compile(r""""((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'|((?:[^\s"'\\]|\\.)+)""")
_WORD = re.compile(f"(?:{_PIECE.pattern})+")
_VARIABLE = re.compile(r"\$\$|\$\{([^}]*)\}")


@dataclass(frozen=True)
class Command:
    """`words` are as they were written, with their quotes, and with the signs in front of the program."""

    words: tuple[str, ...]

    @property
    def prefix(self) -> str:
        first = unquote(self.words[0])
        return first[: len(first) - len(first.lstrip("-@:+!|"))]

    def argv(self, environment: Mapping[str, str]) -> list[str]:
        """Specifiers are left as they are."""
        program, *arguments = map(unquote, self.words)
        argv = [] if "@" in self.prefix else [program.removeprefix(self.prefix)]
        for word in arguments:
            if ":" in self.prefix:
                argv.append(word)
            elif re.match(r"\$[^{$]", word):
                argv += map(unquote, split_words(environment.get(word[1:], "")))
            else:
                argv.append(_VARIABLE.sub(lambda found: environment.get(found[1], "") if found[1] else "$", word))
        return argv


def split_words(text: str) -> list[str]:
    """Raises ValueError for a quote that is not closed."""
    if _WORD.sub("", text).strip():
        raise ValueError("a quote is not closed")
    return [word[0] for word in _WORD.finditer(text)]


def unquote(word: str) -> str:
    return "".join(unescape("".join(pieces)) for pieces in _PIECE.findall(word))


def split_commands(text: str) -> list[Command]:
    runs = itertools.groupby(split_words(text), key=lambda word: word == ";")
    return [Command(tuple(words)) for is_separator, words in runs if not is_separator]


def split_assignments(words: Sequence[str]) -> dict[str, str]:
    return {name: value for name, equals, value in (word.partition("=") for word in words) if equals}
