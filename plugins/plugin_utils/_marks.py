"""Tells what a command printed on a host from what a login, sudo or a terminal adds around it."""

from __future__ import annotations

import re
from collections.abc import Callable

from ..module_utils._system.machine import CommandResult

# The command line holds neither mark whole, so a shell that echoes it prints none.
_MARK = 'printf "<imagefleet:%s>" '
_BEGIN, _END = b"<imagefleet:begin>", b"<imagefleet:end>"
# Such as OSC 3008, with which systemd 258 and later frame each session of sudo.
_TERMINAL_SEQUENCE = re.compile(r"\x1b\][^\a\x1b]*(\a|\x1b\\)?")


def run_between_marks(run: Callable[[str], CommandResult], command: str) -> CommandResult:
    """`stdout` is what the command printed, with a terminal's CRLF as LF.

    If the command did not start or was cut off, `stdout` is empty, and all that the host said is in `stderr`.
    """
    # The command may end in & or in a comment, and Ansible appends to the last line.
    result = run(f"{_MARK}begin; ({command}\n); set -- $?; {_MARK}end; (exit $1)")
    output = result.stdout.replace(b"\r\n", b"\n")
    printed, end, _after = output.partition(_BEGIN)[2].rpartition(_END)
    said = result.stderr if end else output.replace(_BEGIN, b"").decode(errors="replace") + result.stderr
    return CommandResult(result.status, printed, _TERMINAL_SEQUENCE.sub("", said))
