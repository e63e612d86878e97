"""Merges extensions anew, for a version that starts with no reboot."""

from __future__ import annotations

from collections.abc import Sequence

from ..._sysext.definitions.kinds import KINDS, Kind
from ..checks.merging import BootedExtensions
from ..installation import Installation


class RefreshedExtensions(BootedExtensions):
    def refresh(self, kinds: Sequence[str], lock_timeout: int, installation: Installation) -> list[str]:
        """What the checks judge must be what was changed, so the installation's own kind is merged too."""
        from ..._configure.merge import merge
        from ..._sysext.info import InfoOptions, describe
        from ..._sysext.options import MergeOptions
        from ..._sysext.state.inspection import Status

        machine, problems = self._machine, []
        for kind in KINDS.values() if kinds else ():
            if kind.name not in kinds and not self._is_fed_by(kind, installation):
                continue
            if merge(machine, MergeOptions(kind, lock_timeout=lock_timeout), check_mode=False).skipped_extensions:
                problems += [
                    f"{image.name} does not merge: {image.reason}"
                    for image in describe(machine, InfoOptions(kind)).images
                    if image.status in (Status.INCOMPATIBLE, Status.BROKEN)
                    and installation.installs(image.resolved_path)
                ]
        return problems

    def _is_fed_by(self, kind: Kind, installation: Installation) -> bool:
        """Whether an image of the kind lies in one of the installation's directories, or a link leads there."""
        root = self._machine.root
        entries = (f"{directory}/{name}" for directory in kind.search_paths for name in root.names(directory))
        places = (f"{root.inside(root.resolve(path))}/" for path in (*kind.search_paths, *entries))
        return any(map(installation.installs, places))
