"""The one file that uses what Ansible keeps private. tests/integration/test_ansible_adapter.py names each use."""

from __future__ import annotations

import contextlib
import copy
import functools
import gc
import multiprocessing
import re
import shlex
import tempfile
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from ansible import constants, template
from ansible.errors import AnsibleError
from ansible.executor.task_queue_manager import TaskQueueManager
from ansible.playbook.play_context import PlayContext
from ansible.playbook.role.include import RoleInclude
from ansible.playbook.task import Task
from ansible.plugins.action import ActionBase
from ansible.plugins.loader import action_loader, become_loader, cache_loader, connection_loader, module_loader
from ansible.utils.display import Display
from jinja2 import TemplateError

from ..module_utils._errors import ErrorCode, FleetError
from ..module_utils._system.machine import CommandResult
from ..module_utils._values import Word
from ._marks import run_between_marks

DISCOVERED_PYTHON = "discovered_interpreter_python"
_DISCOVERY_MODE = re.compile(r"auto(_legacy)?(_silent)?|__omit_place_holder__\w+")
_OMITTED = "__omit_place_holder__"
# From ansible-core 2.19, text is a template only if it is marked as one. Before, it was unless marked as none.
_MARKS_TEMPLATES = hasattr(template, "trust_as_template")
_CONTEXT_FIELDS = ("remote_addr", "remote_user", "port", "password", "private_key_file", "executable", "timeout")
_POLL_SECONDS = 0.02
_managers: list[Any] = []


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
    def shows_diff(self) -> bool:
        return bool(self._action._task.diff)

    @property
    def is_async(self) -> bool:
        return bool(self._action._task.async_val)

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

    def variable(self, name: str) -> Any:
        """That of the host at the other end of the connection, with its templates resolved. None if it is not set."""
        known = self._target_variables
        return self.template(known[name], None if known is self.variables else known) if name in known else None

    def role_variable(self, name: str, variables: Mapping[str, Any] | None = None) -> Any:
        """As plain data, for this task's host unless other `variables` are given. An empty one has its default."""
        for source in (variables or self.variables, self.role_defaults):
            try:
                # Ansible drops a key whose value is `omit`, or leaves a mark in its place.
                value = _plain_data(self.template({name: source.get(name)}, variables).get(name))
            except AnsibleError as error:
                cause = str(error).partition("\n\n")[0].strip().rstrip(".")
                raise FleetError(ErrorCode.INVALID_OPTION, f"{name} cannot be worked out: {cause}") from error
            if value not in (None, "") and not str(value).startswith(_OMITTED):
                return value
        return None

    @functools.cached_property
    def role_defaults(self) -> Mapping[str, Any]:
        role = self._action._task._role
        return role.get_default_vars() if role else {}

    @property
    def forks(self) -> int:
        return int(self.variables.get("ansible_forks", constants.DEFAULT_FORKS))

    @property
    def throttle(self) -> int:
        """0 if the play and the role set none."""
        return int(self._action._task.throttle or 0)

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

    @property
    def target(self) -> str:
        """The host that commands run on."""
        return str(self._action._task.delegate_to or self.variables["inventory_hostname"])

    @property
    def user(self) -> str | None:
        """Whom they run as, unless that is left to the connection."""
        user = self._action._connection.become and (self._action.get_become_option("become_user") or "root")
        return str(user or self._action._get_remote_user() or "") or None

    @property
    def may_pipe(self) -> bool:
        """Whether `run_command` can be tried with input, even where pipelining is off. su needs a terminal."""
        connection = self._action._connection
        is_su = connection.become and (connection.become.name == "su" or connection.become.require_tty)
        return bool(connection.has_pipelining and not is_su)

    def run_module(self, name: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Call `clean_up` after the last one."""
        background = bool(self._action._task.async_val)
        return dict(
            self._action._execute_module(name, dict(arguments), task_vars=self.variables, wrap_async=background)
        )

    def run_command(self, command: str, stdin: bytes | None = None) -> CommandResult:
        """Through the host's shell, with `become`. It needs no Python there. See `run_between_marks` for the result."""

        def run(text: str) -> CommandResult:
            result = self._action._low_level_execute_command(text, in_data=stdin)
            return CommandResult(result["rc"], result["stdout"].encode(errors="surrogateescape"), result["stderr"])

        return run_between_marks(run, command)

    def run_script(self, script: str, stdin: bytes | None = None) -> CommandResult:
        """As a module is run: in the task's environment, and with its input in a file unless pipelining is on."""
        script = f"{self.environment_script}{script}"
        # Without pipelining there may be a terminal, which garbles input. paramiko, libssh and Mitogen never have it.
        if not stdin or (self._action._connection.has_pipelining and self._action._is_pipelining_enabled("new")):
            return self.run_command(script, stdin)
        with tempfile.NamedTemporaryFile(dir=self.scratch_directory) as file:
            file.write(stdin)
            file.flush()
            try:
                return self.run_command(f"({script}\n) <{shlex.quote(self.upload(file.name, 'input'))}")
            finally:
                self.clean_up()

    @property
    def environment_script(self) -> str:
        """Lines for a shell that give it the task's environment."""
        environment = self._action._compute_environment_string().strip()
        return f"export {environment}\n" if environment else ""

    def describe_connection(self) -> dict[str, Any]:
        """For `run_on_new_connection`. It may hold passwords."""
        connection, context = self._action._connection, self._action._play_context
        become = connection.become
        if become and not constants.BECOME_ALLOW_SAME_USER:
            user = self._action._get_remote_user()
            become = None if user and user == become.get_option("become_user") else become
        return {
            "context": {name: getattr(context, name) for name in _CONTEXT_FIELDS},
            "plugin": [connection.ansible_name, connection.get_options()],
            "may_pipe": self.may_pipe,
            "become": become and [become.ansible_name, become.get_options()],
        }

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

    def use_python(self, path: str) -> None:
        """For this action's modules, as if Ansible had discovered it."""
        known = self._target_variables.get("ansible_facts", {})
        self._target_variables["ansible_facts"] = {**known, DISCOVERED_PYTHON: path}

    def override_python(self, path: str) -> None:
        """For this action's modules, even in place of a pinned one."""
        self._target_variables["ansible_python_interpreter"] = path

    @property
    def python_fact(self) -> dict[str, str]:
        """As the `ansible_facts` of a result, it hands the choice of Python on to later tasks."""
        path = self._target_variables.get("ansible_facts", {}).get(DISCOVERED_PYTHON)
        return {DISCOVERED_PYTHON: path} if path else {}

    @property
    def pinned_python(self) -> str | None:
        value = self.variable("ansible_python_interpreter") or constants.config.get_config_value("INTERPRETER_PYTHON")
        return None if not value or _DISCOVERY_MODE.fullmatch(str(value).strip()) else str(value).strip()

    @property
    def python_candidates(self) -> list[str]:
        """The one that Ansible has discovered, and then those that it looks for."""
        names = constants.config.get_config_value("INTERPRETER_PYTHON_FALLBACK", variables=self._target_variables)
        return [str(name) for name in (*self.python_fact.values(), *self.template(names))]

    @property
    def _target_variables(self) -> dict[str, Any]:
        delegate = self._action._task.delegate_to
        return self.variables["ansible_delegated_vars"][delegate] if delegate else self.variables

    def reset_connection(self) -> None:
        if not self.is_local:
            with contextlib.suppress(AnsibleError):
                self._action._connection.reset()

    def for_another_thread(self) -> Ansible:
        """Connections, shells and become plugins keep state for each command, so a thread gets copies."""
        action = copy.copy(self._action)
        action._connection = copy.copy(action._connection)
        action._connection.become = copy.copy(action._connection.become)
        action._connection._shell = copy.copy(action._connection._shell)
        action._connection._shell.tmpdir = None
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

    def become_task_of(
        self, host: str, arguments: Mapping[str, Any], send: Callable[[Callable[[], None]], None]
    ) -> str:
        """For a fork of a worker. It runs this task's action for another host, as a worker of that host would.

        A task of the play would cost a worker for each host that skips it. `send` is as for `divert_display`.
        Returns what Ansible has to say of it, which matters only if the action has not run.
        """
        own, results = self._action._task, list[Any]()
        worker: Any = multiprocessing.current_process()
        manager, loader = own.get_variable_manager(), self._action._loader
        data = {own.action: dict(arguments), "timeout": 0}
        worker._task = Task.load(data, block=own._parent, role=own._role, variable_manager=manager, loader=loader)
        worker._host = manager._inventory.get_host(host)
        hosts = {"_hosts": self.variables["ansible_play_hosts"], "_hosts_all": self.variables["ansible_play_hosts_all"]}
        worker._task_vars = manager.get_vars(play=own.get_play(), host=worker._host, task=worker._task, **hosts)
        divert_display(send)
        worker._final_q = Display()._final_q
        worker._final_q.send_task_result = lambda *parts, **more: results.extend(parts)
        worker.run()
        result = getattr(results[-1], "return_data", results[-1]) if results else {}
        return str(result.get("msg", "") if isinstance(result, Mapping) else getattr(result, "msg", ""))

    def hosts_beyond_limit(self) -> list[str]:
        """Those that the play's pattern names, and --limit leaves out."""
        task = self._action._task
        inventory, in_play = task.get_variable_manager()._inventory, set(self.variables["ansible_play_hosts_all"])
        named = inventory.get_hosts(self.template(task.get_play().hosts), ignore_limits=True, ignore_restrictions=True)
        return [str(host.name) for host in named if host.name not in in_play]

    def absences(self, hosts: Sequence[str]) -> dict[str, Absence]:
        """No variable tells a host that was lost from one that the play ended on purpose, but a worker is a fork."""
        managers = find_queue_managers() if hosts else []

        def absence(host: str) -> Absence:
            if not managers or any(host in manager._unreachable_hosts for manager in managers):
                return Absence.UNREACHABLE
            return Absence.FAILED if any(manager._stats.failures.get(host) for manager in managers) else Absence.ENDED

        return {host: absence(host) for host in hosts}

    def ignored_failures(self, host: str) -> int:
        return sum(manager._stats.ignored.get(host, 0) for manager in find_queue_managers())

    def read_yaml(self, path: str) -> Any:
        """As Ansible reads a file of tasks."""
        marking = {"trusted_as_template": True} if _MARKS_TEMPLATES else {}
        return self._action._loader.load_from_file(path, cache="none", **marking)

    def is_template(self, text: str) -> bool:
        """Of text that `read_yaml` returned. What has the tag !unsafe is none."""
        return bool(template.is_trusted_as_template(text)) if _MARKS_TEMPLATES else not hasattr(text, "__UNSAFE__")

    def has_jinja_plugin(self, kind: str, name: str) -> bool:
        """The kind is filter or test."""
        question = f"{{{{ 'found' if name is {kind} else 'missing' }}}}"
        try:
            answer = self.template(
                template.trust_as_template(question) if _MARKS_TEMPLATES else question, {"name": name}
            )
        except (AnsibleError, TemplateError):
            return False
        return bool(answer == "found")

    def can_notify(self, name: str) -> bool:
        """Whether the play has a handler that may answer to it, or Ansible is set to go on without one."""
        handlers = [handler for block in self._action._task.get_play().handlers for handler in block.block]
        names = [str(each) for one in handlers for each in (one.name, *(getattr(one, "listen", None) or ()))]
        # A role's handler also answers to its name behind that of the role.
        is_there = any("{{" in each or name == each or name.endswith(f" : {each}") for each in names)
        return is_there or not constants.ERROR_ON_MISSING_HANDLER

    def line_of(self, data: object) -> int | None:
        """Of a mapping that `read_yaml` returned."""
        if position := getattr(data, "ansible_pos", None):
            return int(position[1])
        with contextlib.suppress(ImportError, AttributeError):
            from ansible._internal._datatag._tags import Origin

            return int(Origin.get_tag(data).line_num)
        return None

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


def run_on_new_connection(described: Mapping[str, Any], command: str, secret: str = "") -> CommandResult:
    """Runs a command outside of any task, over a connection that `Ansible.describe_connection` has described.

    The command finds the `secret` in $secret. Where it can have no input, that comes by way of a private file.
    """
    context = PlayContext()
    for name, value in described["context"].items():
        setattr(context, name, value)
    connection = connection_loader.get(described["plugin"][0], context)
    connection.set_options(direct=described["plugin"][1])
    data = secret.encode(errors="surrogateescape")
    stdin = data if data and described["may_pipe"] else None

    def run(text: str, **options: Any) -> CommandResult:
        status, output, errors = connection.exec_command(f"{context.executable} -c {shlex.quote(text)}", **options)
        return CommandResult(status, output, errors.decode(errors="replace"))

    try:
        reading = "secret=$(cat)" if stdin else "secret="
        if data and not stdin:
            # Some ways to send a file replace it, and give the new one the usual mode.
            made = run_between_marks(functools.partial(run, sudoable=False), "mktemp -d")
            if made.status or not (folder := made.stdout.decode(errors="surrogateescape").strip()):
                return made
            with tempfile.NamedTemporaryFile(dir=constants.DEFAULT_LOCAL_TMP) as file:
                file.write(data)
                file.flush()
                connection.put_file(file.name, f"{folder}/input")
            reading = f'secret=$(cd {shlex.quote(folder)} && cat input && rm input && rmdir "$PWD") || exit'
        command = f"{reading}; {command}"
        if described["become"]:
            become = become_loader.get(described["become"][0])
            become.set_options(direct=described["become"][1])
            connection.set_become_plugin(become)
            command = become.build_become_command(command, connection._shell)
        return run(command, in_data=stdin)
    finally:
        # paramiko cannot close what it never opened.
        if connection.connected:
            connection.close()


def fact_cache() -> Any:
    """The cache plugin that keeps facts for later runs. `get` raises KeyError for a host that it does not know."""
    return cache_loader.get(constants.CACHE_PLUGIN)


def divert_display(send: Callable[[Callable[[], None]], None]) -> None:
    """For a process that outlives its worker, and so cannot print. `send` gets calls to be made in a live worker."""

    def send_display(method: str, *arguments: object, **options: object) -> None:
        send(functools.partial(_call_display, method, arguments, options))

    Display()._final_q = types.SimpleNamespace(send_display=send_display)


def without_ansible_secrets(text: str) -> str:
    """From ansible-core 2.22 a result holds the secrets of its module, and only what Ansible prints is masked."""
    try:
        from ansible.module_utils.secrets import mask_secrets
    except ImportError:
        return text
    return str(mask_secrets(text))


def is_task_of_role(task: Any, name: str) -> bool:
    """Also if it is in a file or role that the role has included."""
    while task is not None and not (task._role and task._role.get_name() == name):
        task = task._parent
    return task is not None


def task_of(result: Any) -> Any:
    """Of a result or an included file that a callback gets."""
    return result.task if hasattr(result, "task") else result._task


def _call_display(method: str, arguments: Sequence[object], options: Mapping[str, object]) -> None:
    Display()._final_q.send_display(method, *arguments, **options)


def find_queue_managers() -> list[Any]:
    """They are kept, so that what they know can be asked when Ansible exits."""
    found = [one for one in gc.get_objects() if issubclass(type(one), TaskQueueManager)]
    _managers.extend(one for one in found if one not in _managers)
    return found


def poll_less_often() -> None:
    """For the main process. By default it asks for results each millisecond, which is costly in a task of an hour."""
    if constants.config.get_config_value_and_origin("DEFAULT_INTERNAL_POLL_INTERVAL")[1] == "default":
        constants.DEFAULT_INTERNAL_POLL_INTERVAL = _POLL_SECONDS


def unreachable_hosts() -> set[str]:
    return {str(host) for manager in _managers for host in manager._unreachable_hosts}


def _plain_data(value: object) -> Any:
    """Without Ansible's subclasses and tags, and with vault values decrypted."""
    if isinstance(value, Mapping):
        items = ((_plain_data(key), _plain_data(item)) for key, item in value.items())
        return {key: item for key, item in items if not (isinstance(item, str) and item.startswith(_OMITTED))}
    if isinstance(value, (list, tuple)):
        return [_plain_data(item) for item in value]
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, (int, float)):
        return int(value) if isinstance(value, int) else float(value)
    return "".join(iter(str(value))) if isinstance(value, str) or hasattr(value, "vault") else value
