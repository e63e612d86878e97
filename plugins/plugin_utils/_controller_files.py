"""Files on the controller that a task names."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any

from ._ansible import Ansible


def project_directories(variables: Mapping[str, Any]) -> list[str]:
    """The collection's playbooks lie far from the operator's files, so the playbook's directory is not enough."""
    places = (variables.get("playbook_dir"), variables.get("inventory_dir"), os.getcwd())
    return [str(place) for place in places if place]


def controller_file(ansible: Ansible, name: str) -> AbstractContextManager[str]:
    return ansible.controller_file(name, project_directories(ansible.variables))
