"""All that the runtime needs of a connection, and how the scripts beside this file are called over it."""

from __future__ import annotations

import functools
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

from ....module_utils._errors import ErrorCode, FleetError
from ....module_utils._system.machine import CommandResult

# The mark tells answers from whatever a login prints.
_SAY = "say() { printf '\\nimagefleet'; printf '\\t%s' \"$@\"; echo; }"

Call = Sequence[str]
Answers = dict[str, list[list[str]]]


class Shell(Protocol):
    """Commands are for a POSIX sh, and run with `become`."""

    def run(self, command: str, stdin: bytes | None = None) -> CommandResult: ...

    def run_at_exit(self, command: str) -> None:
        """Runs it when the whole run of Ansible ends, however it does."""


@functools.cache
def source_of(name: str) -> str:
    """Made small, since it travels on a command line, and Dropbear takes none of more than 9000 bytes."""
    text = Path(__file__).with_name(name).read_text(encoding="utf-8")
    return re.sub(r'^ *(#.*|"""(?s:.*?)""")?\n', "", text, flags=re.MULTILINE).replace("    ", " ")


def command_for(script: str, *calls: Call) -> str:
    return "\n".join((_SAY, source_of(script), *map(shlex.join, calls), "say done"))


def ask(shell: Shell, script: str, *calls: Call, stdin: bytes | None = None) -> Answers:
    """The words of each `say`, by the first of them."""
    result = shell.run(command_for(script, *calls), stdin)
    output = result.stdout.decode(errors="replace")
    answers: Answers = {}
    for line in output.splitlines():
        if line.startswith("imagefleet\t"):
            kind, *words = line.split("\t")[1:]
            answers.setdefault(kind, []).append(words)
    if "done" not in answers:
        said = " ".join((result.stderr.strip() or output).split())[-500:]
        message = f"the host's shell exited {result.status} when asked about Python: {said}"
        raise FleetError(ErrorCode.MODULE_FAILED, message, hint="Check that it has /bin/sh, and the become settings.")
    return answers
