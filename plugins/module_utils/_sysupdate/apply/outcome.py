"""Carries out an update's plan, and tells the host's services of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..._payload.repositories import Repositories
from ..._system.boot.pcrlock import NOTIFY_DIRECTORY
from ..._system.pending_reboot import remember_boot_files
from ..plan.actions import Action
from ..plan.next_boot import boot_files
from ..plan.safeguards import plan_warnings
from ..plan.wanted import Plan
from ..state.snapshot import Snapshot


@dataclass(frozen=True)
class Outcome:
    """What was done, and the sockets that were told of it. In check mode, what would be."""

    actions: Sequence[Action]
    notified: list[str]

    @property
    def changed(self) -> bool:
        return bool(self.actions or self.notified)


def carry_out(
    plan: Plan, snapshot: Snapshot, downloader: Repositories, lock_timeout: float, *, check_mode: bool
) -> Outcome:
    machine, installed, done = snapshot.catalog.machine, plan.installed, plan.actions
    for warning in plan_warnings(installed, done, plan.completes):
        machine.warn(warning)
    if not done and not (plan.completes and machine.root.names(NOTIFY_DIRECTORY)):
        return Outcome((), [])
    # A host compiles all that it imports, and an idle run needs none of this.
    from .notifier import Notifier

    notifier = Notifier(machine, installed, plan.completes, done)
    if not check_mode:
        notifier.remember()
        done = _apply(plan, snapshot, downloader, lock_timeout) if done else done
        notifier.tell(done)
    return Outcome(done, notifier.sockets)


def _apply(plan: Plan, snapshot: Snapshot, downloader: Repositories, lock_timeout: float) -> Sequence[Action]:
    from .applier import Applier
    from .install_database import record_patterns

    machine = snapshot.catalog.machine
    if changing := boot_files(plan.installed, plan.actions):
        remember_boot_files(machine.root, plan.installed.booted, changing)
    done = Applier(machine, downloader, lock_timeout, plan.installed.menu).apply(plan.actions)
    # What the host's own files do not define, systemd would take for orphaned and remove.
    if snapshot.is_hosts_own:
        record_patterns(machine, plan.installed.component, done)
    return done
