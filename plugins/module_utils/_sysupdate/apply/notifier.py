"""Tells the services that have asked systemd-sysupdate for it of each version that is installed.

A host with a sealed disk depends on that, so what is still to be told is on record from before the first change.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence
from typing import Any

from ..._errors import ErrorCode, FleetError
from ..._formats.versions import has_version, same_version
from ..._system import varlink
from ..._system.boot.pcrlock import NOTIFY_DIRECTORY, POLICY, RENEWAL_SOCKET, kernel_values
from ..._system.files.root import STATE_DIRECTORY, Root
from ..._system.machine import Machine
from ..._system.store import Store
from ..definitions.transfer import BootRole
from ..options import Risk
from ..plan.actions import Action, Commit, Name, arrivals, target_of
from ..state.installed import Installed

_METHOD = "io.systemd.SysUpdate.Notify.OnCompletedUpdate"
_TIMEOUT = 300


class Notifier:
    """`versions` are those that are whole after the actions."""

    def __init__(
        self, machine: Machine, installed: Installed, versions: Sequence[str], actions: Sequence[Action]
    ) -> None:
        self._machine, self._installed, root = machine, installed, machine.root
        name = f"untold.{installed.component}.json" if installed.component else "untold.json"
        self._record = root.resolve(f"{STATE_DIRECTORY}/{name}", follow=False)
        untold, policy = _STORE.read_if_sound(self._record) or ({}, [])
        self._updates = {one: paths for one, paths in untold.items() if has_version(versions, one)}
        # A rerun compares with the policy from before the update, which its operator may have renewed since.
        self._policy = policy if self._updates else _admitted(kernel_values(root))
        self._was_owed = bool(untold)
        self._add(arrivals(actions))
        # The policy is made last, from whatever the others have put in place.
        names = sorted(root.names(NOTIFY_DIRECTORY), key=lambda name: name == RENEWAL_SOCKET) if self._updates else []
        self.sockets = [name for name in names if not name.startswith(".") and _is_subscriber(root, name)]

    def remember(self) -> None:
        if self.sockets:
            with contextlib.suppress(OSError):
                _STORE.write(self._record, {"updates": self._updates, "policy": self._policy})

    def tell(self, done: Sequence[Action]) -> None:
        """A service that fails draws a warning, as under systemd, unless the next boot depends on it."""
        self._add(arrivals(done))
        for version, paths in self._updates.items():
            parameters: dict[str, Any] = {"component": self._installed.component} if self._installed.component else {}
            parameters["version"] = version
            parameters["resources"] = [{"transfer": transfer, "path": path} for transfer, path in paths.items()]
            for name in self.sockets:
                path = self._machine.root.resolve(f"{NOTIFY_DIRECTORY}/{name}")
                problem = varlink.call(path, _METHOD, parameters, timeout=_TIMEOUT)
                if name == RENEWAL_SOCKET and self._brings_kernel(version):
                    self._check_policy(version, problem)
                if problem:
                    self._machine.warn(f"{path} was to be told of version {version}, and failed: {problem}")
        self._forget()

    def take_back(self) -> None:
        """For a run that is undone. What an earlier run still has to tell stays on record."""
        if not self._was_owed:
            self._forget()

    def _forget(self) -> None:
        if self.sockets:
            with contextlib.suppress(OSError):
                _STORE.remove(self._record)

    def _add(self, namings: Sequence[tuple[str, Name | Commit]]) -> None:
        for version, action in namings:
            target, slot = target_of(action), action.slot if isinstance(action, Name) else action.instance
            path = slot.node if slot and slot.partition else os.path.join(target.location, action.name)
            inside = path if path.startswith("/dev/") else self._machine.root.inside(path)
            known = next((one for one in self._updates if same_version(one, version)), version)
            self._updates.setdefault(known, {})[target.transfer.name.rpartition(".")[0]] = inside

    def _brings_kernel(self, version: str) -> bool:
        has_entries = any(target.transfer.boot_role >= BootRole.IMAGE for target in self._installed.enabled)
        return has_entries and not self._installed.is_booted(version)

    def _check_policy(self, version: str, problem: str | None) -> None:
        values, rules = kernel_values(self._machine.root), self._installed.rules
        is_accepted = Risk.SEALED_DISK in rules.tolerate
        has_ukis = any(target.transfer.boot_role is BootRole.IMAGE for target in self._installed.enabled)
        missing = "Have a transfer install the new kernel's .pcrlock file, or make it with systemd-pcrlock lock-uki."
        if problem and values != {}:
            cause, hint = f"could not be renewed: {problem}", "See journalctl -u 'systemd-sysupdate-notify-pcrlock@*'."
        elif has_ukis and values and min(map(len, values.values())) < 2:
            cause, hint = "still admits only one kernel", missing
        elif has_ukis and values and _admitted(values) == self._policy:
            # It may have listed this kernel already, and the trial of a rollout finds that out safely.
            cause, hint = "admits the same kernels as before", f"{missing} If it has it, add sealed_disk to tolerate."
            is_accepted = rules.accepts(Risk.SEALED_DISK)
        else:
            return
        risk = f"version {version} is installed, but may not unlock the disk: the TPM policy in {POLICY} {cause}"
        if not is_accepted:
            hint = f"{hint} Do not reboot before this task has succeeded, or the version is removed."
            raise FleetError(ErrorCode.SEALED_DISK, risk, hint=hint)
        self._machine.warn(risk)


def _admitted(values: dict[int, set[str]] | None) -> list[str]:
    return sorted(f"{register}:{value}" for register, admitted in (values or {}).items() for value in admitted)


def _is_subscriber(root: Root, name: str) -> bool:
    path = root.resolve(f"{NOTIFY_DIRECTORY}/{name}")
    # Once the host has asked for a new policy, not getting one must not pass in silence.
    return name == RENEWAL_SOCKET or varlink.is_bound(path)


def _parse(document: Any) -> tuple[dict[str, dict[str, str]], list[str]]:
    return {version: dict(paths) for version, paths in document["updates"].items()}, list(document.get("policy", ()))


_STORE = Store(1, _parse)
