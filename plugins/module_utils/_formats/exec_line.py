"""The words of ExecStart= and Environment=, as systemd.service(5) and systemd.syntax(7) describe them."""

from __future__ import annotations

import itertools
import json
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
        argv = [] if "@" in self.prefix else [unquote(self.words[0]).removeprefix(self.prefix)]
        return argv + [argument for word in self.words[1:] for argument in self.expand(word, environment)]

    def expand(self, word: str, environment: Mapping[str, str]) -> list[str]:
        text = unquote(word)
        if ":" in self.prefix:
            return [text]
        if re.match(r"\$[^{$]", text):
            return [unquote(each) for each in split_words(environment.get(text[1:], ""))]
        return [_VARIABLE.sub(lambda found: environment.get(found[1], "") if found[1] else "$", text)]


def split_words(text: str) -> list[str]:
    """Raises ValueError for a quote that is not closed."""
    if _WORD.sub("", text).strip():
        raise ValueError("a quote is not closed")
    return [word[0] for word in _WORD.finditer(text)]


def unquote(word: str) -> str:
    return "".join(unescape("".join(pieces)) for pieces in _PIECE.findall(word))


def quote(argument: str) -> str:
    return json.dumps(argument, ensure_ascii=False).replace("$", "$$").replace("%", "%%")


def split_commands(text: str) -> list[Command]:
    runs = itertools.groupby(split_words(text), key=lambda word: word == ";")
    return [Command(tuple(words)) for is_separator, words in runs if not is_separator]


def split_assignments(words: Sequence[str]) -> dict[str, str]:
    return {name: value for name, equals, value in (word.partition("=") for word in words) if equals}
