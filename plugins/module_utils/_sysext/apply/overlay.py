"""Builds the overlay of a hierarchy in the workspace."""

from __future__ import annotations

import contextlib
import os
import stat
from collections.abc import Sequence

from ..._errors import ErrorCode, FleetError
from ..._system.files.durable import make_directories, write_file
from ..._system.files.root import Root
from ..._system.mounts import syscalls as mounts
from ..._system.mounts.merges import Writes, device_text
from ..._system.mounts.submounts import attach_submount, make_mount_point
from ..definitions.kinds import Kind
from ..plan.overlay import Overlay
from ..state.inspection import Extension
from ..state.markers import Record, marker_files
from ..state.release import manager_requests
from ..state.settings import Choice
from ..state.workspace import Workspace

_MUTABLE_OPTIONS = "redirect_dir=on,noatime,metacopy=off"


def build_overlay(
    root: Root, kind: Kind, overlay: Overlay, choice: Choice, extensions: Sequence[Extension], workspace: Workspace
) -> int:
    """Returns a clone of the finished mount, with its markers and the host's submounts on it."""
    make_directories(overlay.path)
    site = workspace.new_directory()
    top, bottom, merged = (_directory_like(overlay.path, f"{site}/{name}") for name in ("top", "bottom", "merged"))
    markers = f"{top}/{kind.marker_directory}"
    record = Record(
        settings=choice.settings,
        fingerprints={extension.image.name: extension.fingerprint.digest for extension in extensions},
        imported=overlay.imported.digest if overlay.imported else "",
        replaced=choice.replaced,
        requests={extension.image.name: manager_requests(extension.release) for extension in extensions},
    )
    files = marker_files(
        kind,
        overlay.hierarchy,
        record,
        work_directory=overlay.work_directory and root.inside(os.path.dirname(overlay.work_directory)),
        backing_device=os.stat(overlay.path).st_dev,
    )
    for name, text in files.items():
        write_file(f"{markers}/{name}", os.fsencode(text))
    # Marker files that an extension brings along must not show through.
    os.setxattr(markers, "trusted.overlay.opaque", b"y")

    submounts = workspace.submounts[overlay.path]
    for submount in submounts:
        make_mount_point(submount, bottom)
    lower = [top, *([overlay.write_directory] if overlay.layout.imports else []), *overlay.layers.values()]
    if not overlay.writes_to_host:
        lower.append(overlay.path)
    _mount(kind, overlay, site, [*lower, bottom], merged, choice.settings.mount_options)

    write_file(f"{markers}/dev", f"{device_text(os.stat(merged).st_dev)}\n".encode())
    if overlay.layout.writes is not Writes.REFUSED:
        mounts.bind_read_only(markers, f"{merged}/{kind.marker_directory}")
    for submount in submounts:
        attach_submount(submount, merged)
    return mounts.clone(merged)


def _mount(kind: Kind, overlay: Overlay, site: str, lower: Sequence[str], point: str, extra: str | None) -> None:
    """The layers are named by short links, since the options must fit one page and give : and , a meaning."""
    links = {str(number): layer for number, layer in enumerate(lower)}
    options = f"lowerdir={':'.join(links)}"
    flags = (
        mounts.NO_DEVICES | (mounts.NO_SUID if kind.nosuid else 0) | (mounts.NO_EXEC if overlay.layout.noexec else 0)
    )
    is_mutable = overlay.layout.writes is not Writes.REFUSED
    if is_mutable:
        upper = overlay.write_directory if overlay.work_directory else f"{site}/ephemeral"
        links |= {"upper": _directory_like(overlay.path, upper), "work": overlay.work_directory or f"{site}/scratch"}
        make_directories(links["work"], 0o700)
        # With an index, the old overlay would keep the write directory to itself.
        options += ",upperdir=upper,workdir=work,index=off"
        extra = _MUTABLE_OPTIONS if extra is None else extra
    flags, options = mounts.split_options(flags, f"{options},{extra or ''}")
    for name, destination in links.items():
        os.symlink(destination, f"{site}/{name}")
    os.chdir(site)
    try:
        mounts.mount(kind.name, point, "overlay", flags if is_mutable else flags | mounts.READ_ONLY, options)
    except OSError as error:
        raise FleetError(
            ErrorCode.MOUNT_FAILED,
            f"the overlay for {overlay.path} cannot be mounted: {error.strerror}; the host's mounts are as they were",
            hint="The kernel log has the cause." + (f" The options were {extra}." if extra else ""),
        ) from error
    # If the kernel cannot make its files in the work directory, it mounts read-only and reports success.
    if is_mutable and not flags & mounts.READ_ONLY and os.statvfs(point).f_flag & os.ST_RDONLY:
        raise FleetError(
            ErrorCode.MOUNT_FAILED,
            f"the overlay for {overlay.path} would be read-only, because the kernel cannot write in {links['work']}",
            hint="Free some space and inodes there, and run again.",
        )


def _directory_like(model: str, path: str) -> str:
    """The top directory of an overlay gets its mode, owner and SELinux label from the top layer."""
    if not os.path.isdir(path):
        status = os.stat(model)
        make_directories(path, stat.S_IMODE(status.st_mode))
        os.chown(path, status.st_uid, status.st_gid)
        with contextlib.suppress(OSError):
            os.setxattr(path, "security.selinux", os.getxattr(model, "security.selinux"))
    return path
