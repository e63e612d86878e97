"""The one file that uses what Ansible keeps private. tests/integration/test_ansible_adapter.py names each use."""

from __future__ import annotations

import contextlib
import copy
import gc
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ansible import constants
from ansible.errors import AnsibleError
from ansible.executor.task_queue_manager import TaskQueueManager
from ansible.playbook.role.include import RoleInclude
from ansible.playbook.task import Task
from ansible.plugins.action import ActionBase
from ansible.plugins.loader import action_loader, module_loader

from ..module_utils._errors import ErrorCode, FleetError
from ..module_utils._system.machine import CommandResult
from ..module_utils._values import Word

DISCOVERED_PYTHON = "discovered_interpreter_python"


class Absence(Word):
    """Why a host is no longer in the play."""

    UNREACHABLE = "unreachable"
    FAILED = "failed"
    ENDED = "ended"


class AsyncAction(ActionBase):  # type: ignore[misc]
    """An action that may be run with `async`."""

    _supports_async = True


class Ansible:
    """What an action plugin needs of its task, its host's connection and the play around it."""

    def __init__(self, action: ActionBase, variables: dict[str, Any] | None) -> None:
        self._action = action
        self.variables = variables or {}

    # The task

    @property
    def arguments(self) -> dict[str, Any]:
        """Those that have a value."""
        return {name: value for name, value in self._action._task.args.items() if value is not None}

    @property
    def check_mode(self) -> bool:
        return bool(self._action._task.check_mode)

    @property
    def scratch_directory(self) -> str:
        """On the controller. It is this process's own, and goes when ansible-playbook ends."""
        return str(constants.DEFAULT_LOCAL_TMP)

    def template(self, value: Any, variables: Mapping[str, Any] | None = None) -> Any:
        """With the variables of this task's host, unless others are given."""
        templar = self._action._templar
        return (templar if variables is None else templar.copy_with_new_env(available_variables=variables)).template(
            value
        )

    @contextlib.contextmanager
    def controller_file(self, name: str, more_places: Sequence[str]) -> Iterator[str]:
        """Looks where the copy module looks, and then in `more_places`. A file in an Ansible vault is decrypted."""
        loader, places = self._action._loader, [*self._action._task.get_search_path(), *more_places]
        try:
            path = loader.get_real_file(loader.path_dwim_relative_stack(places, "files", name))
        except AnsibleError as error:
            cause = f"{name} is no readable file on the controller: {error}"
            raise FleetError(ErrorCode.INVALID_OPTION, cause) from error
        try:
            yield path
        finally:
            loader.cleanup_tmp_file(path)

    # The connection

    @property
    def is_local(self) -> bool:
        return bool(self._action._connection.transport == "local")

    def run_module(self, name: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Call `clean_up` after the last one."""
        background = bool(self._action._task.async_val)
        return dict(
            self._action._execute_module(name, dict(arguments), task_vars=self.variables, wrap_async=background)
        )

    def run_command(self, command: str, stdin: bytes | None = None) -> CommandResult:
        """Through the host's shell, with `become`. It needs no Python there."""
        result = self._action._low_level_execute_command(command, in_data=stdin)
        return CommandResult(result["rc"], result["stdout"].encode(errors="surrogateescape"), result["stderr"])

    def upload(self, path: str, name: str) -> str:
        """Returns where the file is on the host, until `clean_up`."""
        shell = self._action._connection._shell
        if shell.tmpdir is None:
            self._action._make_tmp_path()
        destination = str(shell.join_path(shell.tmpdir, name))
        self._action._transfer_file(path, destination)
        self._action._fixup_perms2((shell.tmpdir, destination))
        return destination

    def clean_up(self) -> None:
        if not self._action._task.async_val:
            self._action._remove_tmp_path(self._action._connection._shell.tmpdir)

    def forget_temporary_directory(self) -> None:
        self._action._connection._shell.tmpdir = None

    def forget_python(self) -> None:
        """The next module run looks for the host's Python again."""
        known = self.variables.get("ansible_facts", {})
        self.variables["ansible_facts"] = {name: known[name] for name in known if name != DISCOVERED_PYTHON}

    def reset_connection(self) -> None:
        if not self.is_local:
            with contextlib.suppress(AnsibleError):
                self._action._connection.reset()

    def for_another_thread(self) -> Ansible:
        """Connections and become plugins keep state for each command, so a thread gets copies."""
        action = copy.copy(self._action)
        action._connection = copy.copy(action._connection)
        action._connection.become = copy.copy(action._connection.become)
        return Ansible(action, self.variables)

    # The play

    @property
    def strategy(self) -> str:
        return str(self._action._task.get_play().strategy)

    @property
    def has_failure_limit(self) -> bool:
        return self._action._task.get_play().max_fail_percentage is not None

    def variables_of(self, host: str) -> dict[str, Any]:
        """Unlike hostvars, these include the play's variables and the role's defaults."""
        task = self._action._task
        manager = task.get_variable_manager()
        return dict(manager.get_vars(play=task.get_play(), host=manager._inventory.get_host(host), task=task))

    def absences(self, hosts: Sequence[str]) -> dict[str, Absence]:
        """No variable tells a host that was lost from one that the play ended on purpose, but a worker is a fork."""
        managers = [one for one in gc.get_objects() if type(one) is TaskQueueManager] if hosts else []

        def absence(host: str) -> Absence:
            if not managers or any(host in manager._unreachable_hosts for manager in managers):
                return Absence.UNREACHABLE
            return Absence.FAILED if any(manager._stats.failures.get(host) for manager in managers) else Absence.ENDED

        return {host: absence(host) for host in hosts}

    def read_yaml(self, path: str) -> Any:
        return self._action._loader.load_from_file(path)

    def parse_task(self, data: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
        """The action and its arguments. Raises AnsibleError where Ansible could not load or find it."""
        own = self._action._task
        collections = [*data.get("collections", ()), *(own.get_play().collections or ()), *(own.collections or ())]
        task = Task.load(
            {**data, "collections": collections} if collections else dict(data),
            variable_manager=own.get_variable_manager(),
            loader=self._action._loader,
        )
        name = str(task.action)
        found = (one.has_plugin(name, collection_list=task.collections) for one in (module_loader, action_loader))
        if "{{" not in name and not any(found):
            raise AnsibleError(f"there is no module or action {name}")
        return name, dict(task.args)

    def find_role(self, name: str) -> str:
        """Its directory. Raises AnsibleError if there is none."""
        own = self._action._task
        play, manager = own.get_play(), own.get_variable_manager()
        collections = [*(play.collections or ()), *(own.collections or ())] or None
        role = RoleInclude.load(
            name, play=play, variable_manager=manager, loader=self._action._loader, collection_list=collections
        )
        return str(role.get_role_path())
