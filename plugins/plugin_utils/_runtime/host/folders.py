"""Puts a runtime on a host and takes it away, through folders.sh."""

from __future__ import annotations

import re
from dataclasses import dataclass

from ....module_utils._errors import ErrorCode, FleetError
from ....module_utils._system.runtime import HOMES
from ..archive.packing import Archive
from .shell import Answers, Call, Shell, ask, command_for, source_of

_SCRIPT = "folders.sh"
_IN_MEMORY = HOMES[-1]
# For bytecode, and so that the runtime does not take the last free block.
_SPARE_BYTES = 12 << 20
# What the shell says of a program that may not run, and the loader of a library.
_FORBIDDEN = re.compile("Permission denied|not permitted|failed to map segment")
_WAY_OUT = "in imagefleet_runtime_directory, or put Python and gpgv into the image."


@dataclass(frozen=True)
class Placement:
    path: str
    changed: bool
    passed_over: tuple[str, ...]


class Folders:
    """`directory` is the operator's choice. It may hold other things, so the home is a folder of its own in it."""

    def __init__(self, shell: Shell, directory: str | None) -> None:
        self._shell = shell
        self._chosen = [f"{directory}/imagefleet-runtime"] if directory else []
        self._all_homes = list(dict.fromkeys((*HOMES, *self._chosen)))

    def place(self, archive: Archive, loan: str | None, *, for_own_python: bool) -> Placement:
        """With a `loan`, which names this run, a runtime that has to be sent goes again when the run ends."""
        then: list[Call] = [] if loan else [["tidy", *self._all_homes]]
        if for_own_python and self._chosen:
            then.append(["announce", _IN_MEMORY])
        name = f"{archive.name}.loan-{loan}" if loan else archive.name
        homes = self._chosen or ([_IN_MEMORY, *HOMES[:-1]] if loan else list(HOMES))
        sums = archive.description.sums_sha256
        kib = (len(archive.content) + archive.description.unpacked_size + _SPARE_BYTES) >> 10
        reasons: list[str] = []
        hint = f"Name a folder of root's that has room and lets programs run {_WAY_OUT}"
        while homes:
            found = self._ask(["look", f"{archive.name} {name}" if loan else name, sums, str(kib), *homes], *then)
            if "lacks" in found:
                message = f"the host has no {found['lacks'][0][0]} to unpack the runtime with"
                raise FleetError(ErrorCode.MISSING_PROGRAM, message, hint="Add it or busybox to the image.")
            if "ready" in found:
                return Placement(found["ready"][0][0], "old" in found, ())
            reasons += (f"{home}: {reason}" for home, reason in found.get("unfit", []))
            if "fit" not in found:
                break
            home, parent = found["fit"][0]
            if loan:
                absent = [folder for folders in found.get("absent", []) for folder in folders]
                self._shell.run_at_exit(command_for(_SCRIPT, ["give_back", name, home, parent, _IN_MEMORY, *absent]))
            call = ["put", home, name, archive.sha256, sums, source_of("probe.py")]
            put = self._ask(call, *then, stdin=archive.content)
            if "ready" in put:
                return Placement(put["ready"][0][0], True, tuple(reasons))
            trouble = put["failed"][0][0] if "failed" in put else "it cannot be given its name"
            reasons.append(f"{home}: {_readable(trouble)}")
            if _FORBIDDEN.search(trouble):
                policy = "SELinux" if "selinux" in put else "A security policy"
                hint = f"{policy} seems to forbid it. Name a folder from which it lets root run programs {_WAY_OUT}"
            homes = homes[homes.index(home) + 1 :]
        if any("only root" in reason for reason in reasons):
            raise FleetError(ErrorCode.PERMISSION_DENIED, "only root can put the runtime there", hint="Use become.")
        raise FleetError(
            ErrorCode.NO_RUNTIME, f"the runtime has no place to run from ({'; '.join(reasons)})", hint=hint
        )

    def remove_all(self, *, check_mode: bool) -> list[str]:
        answers = self._ask(["prune", "", "list" if check_mode else "remove", *self._all_homes])
        if "stuck" in answers:
            message = f"{answers['stuck'][0][0]} cannot be removed"
            raise FleetError(ErrorCode.PERMISSION_DENIED, message, hint="Use become, and check that it is writable.")
        return [path for (path,) in answers.get("old", [])]

    def _ask(self, *calls: Call, stdin: bytes | None = None) -> Answers:
        return ask(self._shell, _SCRIPT, *calls, stdin=stdin)


def _readable(trouble: str) -> str:
    """What probe.py says of a Python starts with words for the controller."""
    words = trouble.split() or ["it does not start"]
    return " ".join(["its Python", *words[4:]] if words[:2] == ["imagefleet", "python"] else words)
