"""Loads the operator's files of tasks before any change. Ansible would find their faults only in mid-trial."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterator, Mapping

from ansible.errors import AnsibleError

from ..._ansible import Ansible
from ..._text import plain
from ..._variables import invalid
from .task_templates import template_fault, templates_in

_SECTIONS = ("block", "rescue", "always")
# With either, one host's failure is that of every host in the play.
_SHARED_FATE = ("run_once", "any_errors_fatal")
_ENDINGS = ("end_play", "end_batch", "end_host", "end_role", "clear_host_errors")


class TaskFiles:
    def __init__(self, ansible: Ansible) -> None:
        self._ansible = ansible
        self._seen: set[str] = set()
        self._has_jinja_plugin = functools.cache(ansible.has_jinja_plugin)
        # A role, or a file whose name is not known yet, may bring handlers and filters of its own.
        self._may_have_more = False
        self._role_directories: tuple[str, ...] = ()

    def shares_fate(self, path: str) -> bool:
        """Whether hosts must go through the file one at a time. Raises FleetError if it cannot work at all."""
        self._seen.clear()
        self._may_have_more = False
        found = list(self._keywords_in_file(path, os.path.dirname(path)))
        if found and self._ansible.has_failure_limit:
            problem = f"{path} uses {found[0]}, so with max_fail_percentage one host's failure would end the play"
            raise invalid(problem, "Remove one of the two.")
        return bool(found)

    def _keywords_in_file(self, path: str, base: str) -> Iterator[str]:
        if path not in self._seen:
            self._seen.add(path)
            try:
                tasks = self._ansible.read_yaml(path)
            except AnsibleError as error:
                raise invalid(f"{path}: {_first_sentence(error)}") from error
            yield from self._keywords(tasks, path, base)

    def _keywords(self, tasks: object, path: str, base: str) -> Iterator[str]:
        if not isinstance(tasks, (list, type(None))) or not all(isinstance(task, Mapping) for task in tasks or ()):
            raise invalid(f"{path} is not a list of tasks")
        for task in tasks or ():
            yield from (word for word in _SHARED_FATE if task.get(word) not in (None, False))
            if any(section in task for section in _SECTIONS):
                self._load(task, path)
                for section in _SECTIONS:
                    yield from self._keywords(task.get(section), path, base)
                continue
            action, arguments = self._load(task, path)
            subject = str(arguments.get("_raw_params") or arguments.get("file") or arguments.get("name"))
            applied = arguments.get("apply")
            yield from (word for word in _SHARED_FATE if isinstance(applied, Mapping) and applied.get(word))
            if action == "meta" and subject in _ENDINGS:
                raise invalid(f"{self._place(task, path)}: meta: {subject} would leave hosts in mid-trial")
            is_role = action in ("include_role", "import_role")
            self._may_have_more |= is_role or ("{{" in subject and action in ("include_tasks", "import_tasks"))
            if "{{" in subject:
                continue
            if action in ("include_tasks", "import_tasks"):
                yield from self._keywords_in_file(self._included(subject, task, path, base), base)
            elif is_role:
                yield from self._keywords_in_role(subject, str(arguments.get("tasks_from", "main")), task, path)

    def _keywords_in_role(self, name: str, entry: str, task: Mapping[str, object], path: str) -> Iterator[str]:
        try:
            directory = os.path.join(self._ansible.find_role(name), "tasks")
        except AnsibleError as error:
            raise invalid(f"{self._place(task, path)}: {_first_sentence(error)}") from error
        self._role_directories += (os.path.abspath(directory) + os.sep,)
        files = (os.path.join(directory, entry + suffix) for suffix in (".yml", ".yaml", ".json", ""))
        if found := next(filter(os.path.isfile, files), None):
            yield from self._keywords_in_file(found, directory)
        elif entry != "main" and "{{" not in entry:
            raise invalid(f"{self._place(task, path)}: the role {name} has no tasks {entry}")

    def _included(self, name: str, task: Mapping[str, object], path: str, base: str) -> str:
        playbook = str(self._ansible.variables["playbook_dir"])
        for directory in (os.path.dirname(path), base, os.path.join(playbook, "tasks"), playbook):
            if os.path.isfile(candidate := os.path.join(directory, os.path.expanduser(name))):
                return os.path.abspath(candidate)
        raise invalid(f"{self._place(task, path)}: there is no file {name} to include")

    def _load(self, task: Mapping[str, object], path: str) -> tuple[str, dict[str, object]]:
        """A block is loaded as a task that has its keywords, so that a misspelt one is found."""
        keywords = {key: value for key, value in task.items() if key not in _SECTIONS}
        try:
            action, arguments = self._ansible.parse_task(
                task if len(keywords) == len(task) else {**keywords, "ansible.builtin.debug": {}}
            )
        except AnsibleError as error:
            raise invalid(f"{self._place(task, path)}: {_first_sentence(error)}") from error
        # A role may be somebody else's, with a fault in a task that these hosts never run.
        is_own = not os.path.abspath(path).startswith(self._role_directories)
        if is_own and (fault := next(self._late_faults(keywords), None)):
            raise invalid(f"{self._place(task, path)}: {fault}")
        return action.removeprefix("ansible.builtin.").removeprefix("ansible.legacy."), arguments

    def _late_faults(self, task: Mapping[str, object]) -> Iterator[str]:
        """Those of a task that loads."""
        for template in templates_in(task, self._ansible.is_template):
            if fault := template_fault(
                template, lambda *plugin: self._may_have_more or self._has_jinja_plugin(*plugin)
            ):
                yield fault
        notify = task.get("notify") or []
        for name in map(str, notify if isinstance(notify, list) else [notify]):
            if not (self._may_have_more or "{{" in name or self._ansible.can_notify(name)):
                yield f"it notifies {name}, and the play has no such handler"

    def _place(self, task: Mapping[str, object], path: str) -> str:
        line = self._ansible.line_of(task)
        return f"{path}, line {line}" if line else path


def _first_sentence(error: AnsibleError) -> str:
    return plain(str(error).partition("\n\n")[0]).rstrip(".")
