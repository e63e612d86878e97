"""Fetches or makes new images, and clears away what killed runs have left in the search paths."""

from __future__ import annotations

import contextlib
import os
import stat

from ..._payload.downloader import Downloader
from ..._payload.values import Destination, Payload
from ..._system.files import durable
from ..._system.files.edits import RETIRED_PREFIX
from ..._system.files.root import Root, list_directory
from ..._system.files.trees import remove_tree, sync_file_system
from ..definitions.image_specs import ImageSpec
from ..definitions.kinds import Kind
from ..plan.file_trees import Tree, has_same_files, read_tree
from ..plan.images import IMAGE_MODE, ORIGIN_ATTRIBUTE, holds_image
from ..state.workspace import in_both_views


def fetch_image(downloader: Downloader, spec: ImageSpec, source: Payload, directory: str) -> str:
    """Returns the real path of the new image, verified, in a place where only root can reach it."""
    durable.make_directories(directory, 0o700)
    path = os.path.join(directory, os.path.basename(spec.path))
    if holds_image(path, source):
        durable.sync_path(path)
        return path
    os.close(os.open(path, os.O_WRONLY | os.O_CREAT, IMAGE_MODE))
    written = downloader.write(source, Destination(path, 0, None, spec.path), decompress=True)
    if written.digest != source.sha256:
        with contextlib.suppress(OSError):
            os.setxattr(path, ORIGIN_ATTRIBUTE, f"{source.sha256} {written.digest}".encode())
    durable.set_mode(path, IMAGE_MODE)
    durable.sync_path(path)
    return path


def write_tree(spec: ImageSpec, tree: Tree, directory: str) -> str:
    """As `fetch_image`. The top stays closed for good: other users see the files only where they are merged."""
    durable.make_directories(directory, 0o700)
    top = os.path.join(directory, spec.name)
    if not has_same_files(read_tree(top), tree):
        remove_tree(top)
        os.mkdir(top, 0o700)
        for dest, node in tree.items():
            if node.data is None:
                os.mkdir(top + dest)
            else:
                with open(top + dest, "xb") as file:
                    file.write(node.data)
            os.chown(top + dest, node.owner, node.group)
            os.chmod(top + dest, stat.S_IMODE(node.mode))
    sync_file_system(top)
    return top


def is_staged(root: Root, spec: ImageSpec) -> bool:
    path = os.path.join(staging_directory(root, spec.kind), os.path.basename(spec.path))
    return spec.source is not None and holds_image(path, spec.source)


def staging_directory(root: Root, kind: Kind) -> str:
    return root.resolve(f"{kind.install_path}/{durable.TEMPORARY_PREFIX}imagefleet-new", follow=False)


def clear_retired(root: Root, kind: Kind) -> None:
    """Only after the merge, of which they may have been layers."""

    def clear() -> None:
        for directory in map(root.resolve, kind.search_paths):
            for name in list_directory(directory):
                if name.startswith(RETIRED_PREFIX) and os.access(directory, os.W_OK):
                    remove_tree(os.path.join(directory, name))

    in_both_views(root, clear)
