"""Files on the controller that a task names."""

from __future__ import annotations

import fcntl
import os
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

from ._ansible import Ansible


def project_directories(variables: Mapping[str, Any]) -> list[str]:
    """The collection's playbooks lie far from the operator's files, so the playbook's directory is not enough."""
    places = (variables.get("playbook_dir"), variables.get("inventory_dir"), os.getcwd())
    return [str(place) for place in places if place]


def controller_file(ansible: Ansible, name: str) -> AbstractContextManager[str]:
    return ansible.controller_file(name, project_directories(ansible.variables))


@contextmanager
def locked_directory(directory: str) -> Iterator[None]:
    """Two runs, or a run and a status, may write to one folder."""
    os.makedirs(directory, exist_ok=True)
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        # NFS cannot lock a directory. Each file is still replaced whole.
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)
