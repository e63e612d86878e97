"""What a host has of its own, from one command."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ....module_utils._formats.architectures import architecture_name
from ....module_utils._values import Word
from .shell import Shell, ask, source_of


class Fitness(Word):
    """The best comes first."""

    ENOUGH = "enough"
    EXTENSION = "extension"
    PARTIAL = "partial"
    UNUSABLE = "unusable"


@dataclass(frozen=True)
class Python:
    path: str
    fitness: Fitness
    flaw: str


@dataclass(frozen=True)
class Inspection:
    architecture: str
    has_gpgv: bool
    python: Python | None

    @property
    def fitness(self) -> Fitness:
        return self.python.fitness if self.python else Fitness.UNUSABLE


def inspect_host(shell: Shell, candidates: Sequence[str]) -> Inspection:
    """Of the Pythons among `candidates`, it reports the first of the fittest."""
    answers = ask(shell, "probe.sh", ["probe", source_of("probe.py"), *candidates])
    verdicts = {path: "unusable does not start, or is older than 3.9" for (path,) in answers.get("found", [])}
    verdicts.update((path, verdict) for path, verdict in answers.get("python", []))
    pythons = (Python(path, Fitness(text.split()[0]), text.partition(" ")[2]) for path, text in verdicts.items())
    fittest = min(pythons, key=lambda python: list(Fitness).index(python.fitness), default=None)
    return Inspection(architecture_name(answers["machine"][0][0]), "gpgv" in answers, fittest)
