"""With a confext merged, /etc is there twice: as the running host sees it, and beneath, as a boot starts with it."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace

from ..._errors import FleetError
from ..._system.files.lasting import refuse_file_of_extension, separate_view
from ..._system.files.writable import require_writable
from ..._system.machine import Machine
from ..._system.mounts.merges import Writes
from ..definitions.kinds import CONFEXT
from ..state.workspace import before_merge
from .edits import Edit


@dataclass(frozen=True)
class EditPlan:
    """A read-only overlay need not show what is written beneath it, so it `needs_remount` afterwards."""

    edits: list[Edit]
    needs_remount: bool


def plan_in_both_views(machine: Machine, plan: Callable[[], list[Edit]]) -> EditPlan:
    """`plan` says what is to be done in the view in which it is called."""
    root = machine.root

    def directory(edit: Edit) -> str:
        return os.path.dirname(root.resolve(edit.path, follow=False))

    def overlay_writes(edit: Edit) -> Writes | None:
        merge = separate_view(root, directory(edit))
        return merge.writes if merge and merge.kind == CONFEXT.name else None

    running = plan()
    with before_merge(root, CONFEXT) as is_merged:
        hidden = plan() if is_merged else []
    writes = {edit: overlay_writes(edit) for edit in (*running, *hidden)}
    for edit in running:
        if writes[edit]:
            refuse_file_of_extension(root, root.resolve(edit.path, follow=False))
        else:
            require_writable(directory(edit))

    edits = [edit for edit in running if writes[edit] is not Writes.REFUSED]
    if hidden := [edit for edit in hidden if writes[edit]]:
        with before_merge(root, CONFEXT):
            for edit in hidden:
                try:
                    require_writable(directory(edit))
                except FleetError:
                    if writes[edit] is not Writes.PERSISTENT:
                        raise
                    machine.warn(
                        f"{edit.path} is read-only beneath the confexts, so a boot sees the change only if it merges "
                        "them first, as systemd-confext-sysroot.service does"
                    )
                else:
                    edits.append(replace(edit, beneath=True))
    return EditPlan(edits, any(writes[edit] is Writes.REFUSED for edit in running))
