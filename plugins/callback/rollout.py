# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: rollout
type: stdout
version_added: 1.1.0
author: The imagefleet.linux contributors (!UNKNOWN)
short_description: Show a rollout as one line for each thing that happens to a host
description:
  - Hides the tasks of the role C(imagefleet.linux.rollout), and has the role say instead when each host is staged,
    drained, switched, rebooted, back and done. On a terminal, downloads show in one line that is kept up to date.
  - Of your own tasks within the role it shows failures and the output of M(ansible.builtin.debug).
  - Everything outside the role, and everything with C(-v), looks as it does with Ansible's default callback.
extends_documentation_fragment:
  - ansible.builtin.default_callback
  - ansible.builtin.result_format_callback
requirements:
  - Set C(stdout_callback = imagefleet.linux.rollout) in C(ansible.cfg), or E(ANSIBLE_STDOUT_CALLBACK).
"""

import sys
from typing import Any

from ansible.plugins.callback.default import CallbackModule as DefaultCallback
from ansible.utils.display import Display

from ..plugin_utils._ansible import is_task_of_role, task_of
from ..plugin_utils._rollout.report.style import STYLE

_ROLE = "imagefleet.linux.rollout"
_DEBUG = ("debug", "ansible.builtin.debug", "ansible.legacy.debug")


class CallbackModule(DefaultCallback):  # type: ignore[misc]
    CALLBACK_VERSION = 2.0
    CALLBACK_TYPE = "stdout"
    CALLBACK_NAME = _ROLE

    def __init__(self) -> None:
        super().__init__()
        STYLE.details, STYLE.live = True, sys.stdout.isatty()

    def v2_playbook_on_task_start(self, task: Any, is_conditional: bool) -> None:
        if not _is_hidden(task):
            super().v2_playbook_on_task_start(task, is_conditional)

    def v2_playbook_on_include(self, included_file: Any) -> None:
        if not _is_hidden(task_of(included_file)):
            super().v2_playbook_on_include(included_file)

    def v2_runner_on_ok(self, result: Any) -> None:
        if not _is_hidden(task_of(result)):
            super().v2_runner_on_ok(result)

    def v2_runner_item_on_ok(self, result: Any) -> None:
        if not _is_hidden(task_of(result)):
            super().v2_runner_item_on_ok(result)

    def v2_runner_on_skipped(self, result: Any) -> None:
        if not _is_hidden(task_of(result)):
            super().v2_runner_on_skipped(result)

    def v2_runner_item_on_skipped(self, result: Any) -> None:
        if not _is_hidden(task_of(result)):
            super().v2_runner_item_on_skipped(result)

    def v2_runner_on_failed(self, result: Any, ignore_errors: bool = False) -> None:
        # The role has told of each host that its last task fails.
        task = task_of(result)
        if not (_is_hidden(task) and task.args.get("step") == "conclude"):
            super().v2_runner_on_failed(result, ignore_errors)

    def _handle_exception(self, result: dict[str, Any], use_stderr: bool = False) -> None:
        # From ansible-core 2.19, the default callback prints the message of a failed task in spite of no_log.
        if "censored" in result:
            result.pop("exception", None)
        super()._handle_exception(result, use_stderr)


def _is_hidden(task: Any) -> bool:
    return not Display().verbosity and task.action not in _DEBUG and is_task_of_role(task, _ROLE)
