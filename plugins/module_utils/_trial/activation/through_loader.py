"""A trial through any of the boot loaders in _system/boot."""

from __future__ import annotations

from collections.abc import Callable

from ..._errors import ErrorCode, FleetError
from ..._formats.versions import has_version
from ..._system.boot.choice import choose_loader
from ..._system.boot.interface import Boot, BootLoader, Switch, Versions
from ..._system.boot.partitions import find_esp
from ..._system.disk.block import backing_device, partitions_below
from ..._system.files.lock import host_lock
from ..._system.files.writable import nearest_existing
from ..._system.mounts.mountinfo import is_in_memory
from ..._system.rollout_record import GuardKind, Record, Trial, TrialState
from ..ledger import files_for
from . import guard
from .reboot import Reboot


class ThroughLoader(Reboot):
    _boot: Boot

    def read(self) -> None:
        super().read()
        installed = self.installation.installed
        self._boot = installed.boot or self._loader.read(installed.for_loader())

    @property
    def next_version(self) -> str | None:
        return self.installation.installed.next_version()

    def bad_versions(self) -> list[str]:
        return list(self._boot.bad)

    def wrong_boot(self, trial: Trial) -> str:
        """A loader that names no entry to the kernel gives no evidence of a wrong one."""
        return ""

    def did_not_boot(self, trial: Trial, record: Record) -> bool:
        return not self.runs(trial.version) and has_version(self._boot.spent, trial.version)

    def lost_trial(self, boot_id: str | None) -> Trial | None:
        trial, root = self._lost_trial(boot_id), self._machine.root
        for kind in (GuardKind.ETC, GuardKind.SHARED):
            if trial:
                trial.guard_files += filter(root.has, guard.guard_files(self._machine, kind, None))
        return trial

    def warn_of_surprises(self) -> None:
        if self._boot.next and not self.runs(self._boot.next):
            self._machine.warn(f"it runs {self.running}, and a plain reboot would start {self._boot.next}")

    def require_safe(self) -> None:
        """An environment that is damaged has been refused by `read`."""

    def require_entry(self, version: str) -> None:
        if not has_version(self.installation.installed.whole_versions(), version):
            raise FleetError(ErrorCode.NO_BOOT_ENTRY, f"version {version} is not installed whole")

    def note_before(self, trial: Trial) -> None:
        trial.loader = dict(self._boot.saved)

    def before_checks(self, trial: Trial) -> None:
        super().before_checks(trial)
        if trial.state is TrialState.OPEN and self.runs(self._boot.next) and not self.runs(self._boot.default):
            self._machine.warn(f"its boot loader has not used up the one try of {self.running}, and could loop")

    def hold_previous(self, trial: Trial) -> None:
        self._change(self._loader.pin, trial)

    def _boot_once(self, trial: Trial) -> None:
        self._change(self._loader.try_once, trial)

    def _boot_always(self, trial: Trial) -> None:
        self._change(self._loader.settle, trial)

    def _boot_previous(self, trial: Trial, previous: str) -> None:
        self._change(self._loader.restore, trial)

    def _against_fallback(self) -> str:
        record = files_for(self._machine, self._selection.component, self._request, find_esp(self._machine.root)).path
        return self._boot.no_fallback or next(filter(None, map(self._against_sharing, (*self._boot.files, record))), "")

    def _against_sharing(self, path: str) -> str:
        root, existing = self._machine.root, nearest_existing(path)
        below = partitions_below(device) if (device := backing_device(existing)) else set()
        instances = (instance for target in self.installation.installed.enabled for instance in target.instances)
        slots = (f"on {one.name}" for one in instances if one.partition and (one.path, one.partition.offset) in below)
        place = "in memory" if root.is_live and is_in_memory(existing) else next(slots, "")
        cure = "mount a partition that all versions share, and name it in sysupdate_boot_loader"
        return place and f"{root.inside(path)} is {place}, where another version cannot see it; {cure}"

    def _lost_trial(self, boot_id: str | None) -> Trial | None:
        """A trial leaves another version than the running one as the default, or to boot next."""
        running, boot = self.running, self._boot
        if running and boot.default and not self.runs(boot.default):
            return Trial(running, boot.default, TrialState.OPEN, "lost")
        if running and boot.next and not self.runs(boot.next):
            return Trial(boot.next, running, TrialState.ARMING, boot_id)
        return None

    @property
    def _loader(self) -> BootLoader:
        return choose_loader(self._machine)

    def _change(self, change: Callable[[Versions, Switch], None], trial: Trial) -> None:
        with host_lock(self._machine.root, self._request.lock_timeout):
            self.read()
            switch = Switch(trial.version, trial.previous, trial.loader, trial.profile)
            change(self.installation.installed.for_loader(), switch)
