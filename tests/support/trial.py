"""A host's side of a rollout in this process, one step at a time. The playbooks' tests run the modules."""

from ansible_collections.imagefleet.linux.plugins.module_utils._system.boot.partitions import find_esp
from ansible_collections.imagefleet.linux.plugins.module_utils._trial import marks, steps, survey
from ansible_collections.imagefleet.linux.plugins.module_utils._trial.change.refresh import RefreshedExtensions
from ansible_collections.imagefleet.linux.plugins.module_utils._trial.change.versions import VersionChange
from ansible_collections.imagefleet.linux.plugins.module_utils._values import plain
from support.engine import QUICK, machine_of


def step(host, action, *, fails=False, component=None, **request):
    """Returns the reply. Unless the request says what should be running, whatever runs is expected."""
    machine, options = machine_of(host), {**QUICK, "component": component}
    if action in ("apply", "check", "finalise") and "running" not in request:
        look = step(host, "look", component=component, activation=request.get("activation", "boot"))
        request["running"] = look["position"]["running"]["version"]
    params = {**options, "request": {"action": action, "esp": find_esp(machine.root), **request}}
    if action == "survey":
        return plain(survey.survey(machine, params, RefreshedExtensions))
    if action in ("claim", "close", "note"):
        reply = plain(marks.mark_host(machine, params))
    else:
        change = VersionChange if action in steps.SWITCHING else None
        reply = plain(steps.take_step(machine, params, RefreshedExtensions, change))
    assert fails is None or bool(reply["error"]) == fails, reply
    return reply
