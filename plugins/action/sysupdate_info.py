# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Runs sysupdate_info, with the relay if the host has one."""

from __future__ import annotations

from ..plugin_utils._relay.action import RelayedAction


class ActionModule(RelayedAction):
    module = "sysupdate_info"
