import subprocess

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._system.machine import CommandResult
from ansible_collections.imagefleet.linux.plugins.plugin_utils._marks import run_between_marks

OPEN = r"printf '\033]3008;start=4f;user=admin;type=elevate\033\\'"
CLOSE = r"printf '\033]3008;end=4f\033\\'"


def through(login):
    """Runs a command as the $1 of the script `login`, with what Ansible appends to it."""

    def run(command):
        process = subprocess.run(["sh", "-c", login, "sh", f"{command} && sleep 0"], capture_output=True, check=False)
        return CommandResult(process.returncode, process.stdout, process.stderr.decode())

    return run


@pytest.mark.parametrize(
    "noise",
    [":", OPEN, "echo Welcome", "printf 'no newline'", 'echo "$1"', f"{OPEN} >&2"],
    ids=["none", "osc-3008", "banner", "unended-line", "echo", "osc-3008-on-stderr"],
)
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("echo 0e3c", (0, b"0e3c\n", "")),
        (r"printf 'a\r\nb' # as a terminal ends lines", (0, b"a\nb", "")),
        ("echo no >&2; exit 3", (3, b"", "no\n")),
        ("true &", (0, b"", "")),
    ],
)
def test_only_the_commands_own_output_counts(noise, command, expected):
    login = f'{noise}; sh -c "$1"; status=$?; {noise}; {CLOSE}; exit $status'
    assert run_between_marks(through(login), command) == CommandResult(*expected)


def test_a_command_that_never_starts_has_no_output():
    login = f"{OPEN}; echo sudo: a password is required; {CLOSE}; exit 1"
    assert run_between_marks(through(login), "echo 0e3c") == CommandResult(1, b"", "sudo: a password is required\n")


def test_half_an_answer_is_none():
    result = run_between_marks(through('sh -c "$1" | head -c 20; exit 255'), "echo 0e3c")
    assert result == CommandResult(255, b"", "0e")
