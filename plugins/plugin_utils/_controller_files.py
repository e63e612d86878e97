"""Files on the controller that a task names."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Mapping
from typing import Any

from ansible.errors import AnsibleError
from ansible.plugins.action import ActionBase

from ..module_utils._errors import ErrorCode, FleetError


def project_directories(task_vars: Mapping[str, Any]) -> list[str]:
    """The collection's playbooks lie far from the operator's files, so the playbook's directory is not enough."""
    return [place for place in (task_vars.get("playbook_dir"), task_vars.get("inventory_dir"), os.getcwd()) if place]


@contextlib.contextmanager
def controller_file(action: ActionBase, task_vars: Mapping[str, Any], name: str) -> Iterator[str]:
    """Looks where the copy module looks, and then in the project. A file in an Ansible vault is decrypted."""
    places = [*action._task.get_search_path(), *project_directories(task_vars)]
    try:
        path = action._loader.get_real_file(action._loader.path_dwim_relative_stack(places, "files", name))
    except AnsibleError as error:
        raise FleetError(ErrorCode.INVALID_OPTION, f"{name} is no readable file on the controller: {error}") from error
    try:
        yield path
    finally:
        action._loader.cleanup_tmp_file(path)
