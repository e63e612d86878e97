"""The command line of systemd-sysext and systemd-confext: what it asks for, and how to make it ask for more."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from ..._errors import FleetError
from ..._formats.exec_line import Command, quote
from ..._formats.text import parse_boolean
from ..._values import Word
from .kinds import Kind
from .settings import DEFAULT_POLICY, Overrides, parse_mutable_mode

_WITH_VALUE = ("mutable", "noexec", "image-policy", "always-refresh", "root", "json")
_WITHOUT_VALUE = ("force", "no-reload", "no-pager", "no-legend")


class Verb(Word):
    MERGE = "merge"
    REFRESH = "refresh"
    UNMERGE = "unmerge"
    STATUS = "status"
    LIST = "list"


@dataclass(frozen=True)
class Invocation:
    """`variables` are those that env(1) sets in front of the program."""

    verb: Verb
    flags: Overrides
    variables: dict[str, str]


def parse_invocation(kind: Kind, command: Command, environment: Mapping[str, str]) -> Invocation | None:
    """None for a command that runs something else. Raises ValueError for one that cannot be understood."""
    argv, variables = command.argv(environment), {}
    if argv and os.path.basename(argv[0]) == "env":
        del argv[0]
        while argv and "=" in argv[0]:
            name, value = argv.pop(0).split("=", 1)
            variables[name] = value
    if not argv or os.path.basename(argv[0]) != kind.program or "|" in command.prefix:
        if any(kind.program in map(os.path.basename, word.split()) for word in argv):
            raise ValueError(f"another program runs {kind.program}")
        return None
    if any("%" in word for word in argv[1:]):
        raise ValueError("it has a specifier")
    options = list(_options(argv[1:]))
    verbs = [value for name, value, dummy in options if not name] or [Verb.STATUS]
    if len(verbs) > 1 or verbs[0] not in Verb.choices():
        raise ValueError(f"{kind.program} has no command {' '.join(verbs)!r}")
    return Invocation(Verb(verbs[0]), _flags({name: value for name, value, dummy in options}), variables)


def with_flags(kind: Kind, command: Command, flags: Overrides, environment: Mapping[str, str]) -> Command:
    """Its other arguments stay as they were written. A variable is spelt out only if a flag in it has to go."""
    wanted = {name.replace("_", "-"): value for name, value in flags.given.items()}
    arguments = [(n, each) for n, word in enumerate(command.words) for each in command.expand(word, environment)]
    values = [value for dummy, value in arguments]
    start = 1 + max(n for n, value in enumerate(values) if os.path.basename(value.lstrip("-@:+!")) == kind.program)
    dropped = {start + n for name, dummy, places in _options(values[start:]) if name in wanted for n in places}
    # After -- ours would be no options.
    dropped |= {n for n, value in enumerate(values) if value == "--"}
    words = []
    for number, word in enumerate(command.words):
        places = [place for place, (source, dummy) in enumerate(arguments) if source == number]
        words += [quote(values[each]) for each in places if each not in dropped] if dropped & set(places) else [word]
    for name, value in wanted.items():
        if name == "force":
            words += ["--force"] * value
        else:
            text = {True: "yes", False: "no", DEFAULT_POLICY: kind.default_policy}.get(value, value)
            words.append(f"--{name}={text}")
    return Command(tuple(words))


def _options(words: Sequence[str]) -> Iterator[tuple[str, str, range]]:
    """The full name, the value and the places of each option, as getopt finds them. An operand has no name."""
    remaining, has_ended = iter(enumerate(words)), False
    for place, word in remaining:
        if word == "--" and not has_ended:
            has_ended = True
        elif has_ended or not word.startswith("-"):
            yield "", word, range(place, place + 1)
        else:
            start, equals, value = word.removeprefix("--").partition("=")
            names = [name for name in (*_WITH_VALUE, *_WITHOUT_VALUE) if name.startswith(start)]
            if len(names) != 1 or (equals and names[0] in _WITHOUT_VALUE):
                raise ValueError(f"the option {word} is not known")
            last = place
            if not equals and names[0] in _WITH_VALUE:
                last, value = next(remaining, (-1, ""))
                if last < 0:
                    raise ValueError(f"{word} has no value")
            yield names[0], value, range(place, last + 1)


def _flags(options: Mapping[str, str]) -> Overrides:
    if options.get("root", "").strip("/"):
        raise ValueError(f"it merges below {options['root']}")
    for name, parse in (("mutable", parse_mutable_mode), ("noexec", parse_boolean)):
        if name in options and parse(options[name]) is None:
            raise ValueError(f"--{name} cannot be {options[name]!r}")
    values = {**options, "force": "force" in options or None, "image_policy": options.get("image-policy")}
    try:
        return Overrides.parse(values, "its")
    except FleetError as error:
        raise ValueError(error.message) from error
