"""Files on the controller that a task names."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from ansible.errors import AnsibleError
from ansible.plugins.action import ActionBase

from ..module_utils._errors import FleetError


@contextlib.contextmanager
def controller_file(action: ActionBase, name: str) -> Iterator[str]:
    """Looks where the copy module looks. A file in an Ansible vault is decrypted on the way."""
    try:
        path = action._loader.get_real_file(action._find_needle("files", name))
    except AnsibleError as error:
        raise FleetError("invalid_option", f"{name} is no readable file on the controller: {error}") from error
    try:
        yield path
    finally:
        action._loader.cleanup_tmp_file(path)
