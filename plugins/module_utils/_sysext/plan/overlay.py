"""Plans the overlay of each hierarchy, and builds it in the workspace."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import stat
from collections.abc import Sequence
from dataclasses import dataclass

from ..._errors import ErrorCode, FleetError
from ..._system.files.durable import make_directories, write_file
from ..._system.files.root import Root
from ..._system.mounts import syscalls as mounts
from ..definitions.kinds import Kind
from ..state.fingerprint import Fingerprint, take_fingerprint
from ..state.inspection import Extension
from ..state.markers import Layout, device_text, marker_files, work_directory_name
from ..state.settings import Settings
from ..state.submounts import attach_submount, make_mount_point
from ..state.workspace import Workspace

# The kernel stacks 500 layers, and up to four of them are not extensions.
MAX_EXTENSIONS = 496
WRITE_DIRECTORIES = "/var/lib/extensions.mutable"
_MUTABLE_OPTIONS = "redirect_dir=on,metacopy=off,index=off"


@dataclass(frozen=True)
class Overlay:
    """`layers` are those of the extensions, top first. `imported` is the fingerprint of an imported directory.

    Each mount works in its own `work_directory`, since the old overlay still runs while the new one is made.
    """

    hierarchy: str
    path: str
    layers: tuple[str, ...]
    layout: Layout
    write_directory: str
    work_directory: str | None
    imported: Fingerprint | None


def plan_overlays(root: Root, kind: Kind, settings: Settings, extensions: Sequence[Extension]) -> list[Overlay]:
    overlays = []
    for hierarchy in kind.hierarchies:
        layers = tuple(found.layers[hierarchy] for found in reversed(extensions) if hierarchy in found.layers)
        if not layers:
            continue
        writes_to = root.resolve(WRITE_DIRECTORIES + hierarchy)
        layout = settings.layout(has_write_directory=os.path.isdir(writes_to))
        work = os.path.join(os.path.dirname(writes_to), work_directory_name(hierarchy), os.urandom(6).hex())
        overlay = Overlay(
            hierarchy=hierarchy,
            path=root.resolve(hierarchy),
            layers=layers,
            layout=layout,
            write_directory=writes_to,
            work_directory=work if layout.writes == "persistent" else None,
            imported=None,
        )
        _check(root, kind, overlay)
        imported = take_fingerprint([writes_to]) if layout.imports else None
        overlays.append(dataclasses.replace(overlay, imported=imported))
    return overlays


def build_overlay(
    root: Root, kind: Kind, overlay: Overlay, settings: Settings, extensions: Sequence[Extension], workspace: Workspace
) -> int:
    """Returns a clone of the finished mount, with its markers and the host's submounts on it."""
    make_directories(overlay.path)
    site = workspace.new_directory()
    top, bottom, merged = (_directory_like(overlay.path, f"{site}/{name}") for name in ("top", "bottom", "merged"))
    markers = f"{top}/{kind.marker_directory}"
    files = marker_files(
        kind,
        {extension.image.name: extension.fingerprint.digest for extension in extensions},
        dataclasses.asdict(settings),
        imported=overlay.imported.digest if overlay.imported else None,
        work_directory=overlay.work_directory and root.inside(os.path.dirname(overlay.work_directory)),
        backing_device=os.stat(overlay.path).st_dev,
    )
    for name, text in files.items():
        write_file(f"{markers}/{name}", os.fsencode(f"{text}\n"))
    # Marker files that an extension brings along must not show through.
    os.setxattr(markers, "trusted.overlay.opaque", b"y")

    submounts = workspace.submounts[overlay.hierarchy]
    for submount in submounts:
        make_mount_point(submount, bottom)
    lower = [top, *([overlay.write_directory] if overlay.layout.imports else []), *overlay.layers]
    if not (overlay.work_directory and overlay.write_directory == overlay.path):
        lower.append(overlay.path)
    _mount(kind, overlay, site, [*lower, bottom], merged)

    write_file(f"{markers}/dev", f"{device_text(os.stat(merged).st_dev)}\n".encode())
    if overlay.layout.writes != "refused":
        mounts.bind_read_only(markers, f"{merged}/{kind.marker_directory}")
    for submount in submounts:
        attach_submount(submount, merged)
    return mounts.clone(merged)


def _mount(kind: Kind, overlay: Overlay, site: str, lower: Sequence[str], point: str) -> None:
    """The layers are named by short links, since the options must fit one page and give : and , a meaning."""
    links = {str(number): layer for number, layer in enumerate(lower)}
    options = f"lowerdir={':'.join(links)}"
    flags = (
        mounts.NO_DEVICES | (mounts.NO_SUID if kind.nosuid else 0) | (mounts.NO_EXEC if overlay.layout.noexec else 0)
    )
    if overlay.layout.writes == "refused":
        flags |= mounts.READ_ONLY
    else:
        upper = overlay.write_directory if overlay.work_directory else f"{site}/ephemeral"
        links |= {"upper": _directory_like(overlay.path, upper), "work": overlay.work_directory or f"{site}/scratch"}
        make_directories(links["work"], 0o700)
        options += f",upperdir=upper,workdir=work,{_MUTABLE_OPTIONS}"
        flags |= mounts.NO_ATIME
    for name, destination in links.items():
        os.symlink(destination, f"{site}/{name}")
    os.chdir(site)
    try:
        mounts.mount(kind.name, point, "overlay", flags, options)
    except OSError as error:
        raise FleetError(
            ErrorCode.MOUNT_FAILED,
            f"the overlay for {overlay.path} cannot be mounted: {error.strerror}; the host's mounts are as they were",
            hint="The kernel log has the cause.",
        ) from error


def _directory_like(model: str, path: str) -> str:
    """The top directory of an overlay gets its mode, owner and SELinux label from the top layer."""
    if not os.path.isdir(path):
        status = os.stat(model)
        make_directories(path, stat.S_IMODE(status.st_mode))
        os.chown(path, status.st_uid, status.st_gid)
        with contextlib.suppress(OSError):
            os.setxattr(path, "security.selinux", os.getxattr(model, "security.selinux"))
    return path


def _check(root: Root, kind: Kind, overlay: Overlay) -> None:
    if len(overlay.layers) > MAX_EXTENSIONS:
        raise FleetError(
            ErrorCode.LIMIT_EXCEEDED,
            f"{len(overlay.layers)} extensions add to {overlay.path}; the limit is {MAX_EXTENSIONS}",
        )
    others = [root.resolve(other) for other in kind.hierarchies if other != overlay.hierarchy]
    if overlay.path == root.path or any(f"{overlay.path}/".startswith(f"{other}/") for other in others):
        raise FleetError(
            ErrorCode.MOUNT_FAILED,
            f"{overlay.hierarchy} leads to {overlay.path}, which cannot have an overlay of its own",
            hint=f"Remove the extensions that add to {overlay.hierarchy}.",
        )
    if overlay.layout.imports and overlay.write_directory == overlay.path:
        raise FleetError(
            ErrorCode.INVALID_WRITE_DIRECTORY,
            f"{WRITE_DIRECTORIES}{overlay.hierarchy} leads to {overlay.path}, which cannot be imported into itself",
            hint="Remove the link, or use another mutable mode.",
        )
    if overlay.work_directory and os.path.isdir(overlay.write_directory):
        mode = stat.S_IMODE(os.stat(overlay.write_directory).st_mode)
        wanted = stat.S_IMODE(os.stat(overlay.path).st_mode) if os.path.isdir(overlay.path) else 0o755
        if mode != wanted:
            raise FleetError(
                ErrorCode.INVALID_WRITE_DIRECTORY,
                f"{overlay.write_directory} has mode {mode:04o}, which would replace {wanted:04o} on {overlay.path}",
                hint="Give both the same mode.",
            )
        if os.path.ismount(overlay.write_directory):
            raise FleetError(
                ErrorCode.INVALID_WRITE_DIRECTORY,
                f"{overlay.write_directory} is a mount point, and overlayfs needs a work directory beside it",
                hint=f"Let {WRITE_DIRECTORIES}{overlay.hierarchy} lead to a directory inside a file system.",
            )
