"""The operator's variables that bear on the relay."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from .._ansible import Ansible
from .._role_variables import read_variable
from .._variables import invalid

MODE, SOURCES, BANDWIDTH, CACHE = (f"imagefleet_relay{end}" for end in ("", "_sources", "_max_bandwidth", "_cache"))
_OF_OTHER_ROLES = (
    "sysupdate_transfers",
    "sysupdate_download",
    "rollout_transfer_options",
    "sysext_images",
    "sysext_download",
)


@dataclass(frozen=True)
class Settings:
    sources: list[str] = field(repr=False)
    transfers: list[Mapping[str, Any]] = field(repr=False)
    max_bandwidth: str | None
    cache: str


def read_settings(ansible: Ansible) -> Settings | None:
    """None for a host that downloads by itself."""
    _refuse_facts(ansible, [MODE])
    if read_variable(ansible.variable, MODE) != "controller":
        return None
    _refuse_facts(ansible, [SOURCES, BANDWIDTH, CACHE, *_OF_OTHER_ROLES])
    caches = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    cache = read_variable(ansible.variable, CACHE) or os.path.join(caches, "imagefleet", "relay")
    return Settings(
        sources=read_variable(ansible.variable, SOURCES),
        transfers=read_variable(ansible.role_variable, "sysupdate_transfers"),
        max_bandwidth=read_variable(ansible.variable, BANDWIDTH),
        cache=os.path.abspath(os.path.expanduser(cache)),
    )


def _refuse_facts(ansible: Ansible, names: Collection[str]) -> None:
    """Any module's result can set a fact, and a fact outranks the inventory. A name with __ adds to another."""
    for variables in (ansible.variables, *ansible.variables.get("ansible_delegated_vars", {}).values()):
        for name in (name for name in variables.get("ansible_facts", {}) if str(name).partition("__")[0] in names):
            hint = (
                "Set it in the inventory or the play, or with set_fact but without cacheable. Use --flush-cache once."
            )
            raise invalid(f"{name} is among the host's facts, and a host must not steer the relay", hint)
