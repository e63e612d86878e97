"""Role variables and a run's state, for calling the service code without Ansible."""

from ansible_collections.imagefleet.linux.plugins.plugin_utils._role_variables import Variables
from ansible_collections.imagefleet.linux.plugins.plugin_utils._services.progress import HostVersion, RunProgress

ODD_NAMES = (
    'a"b',
    "back\\slash",
    "two\nlines",
    "x} 1\n# TYPE y",
    "cr\rlf",
    "naïve \u2028",
    "bytes\udcff",
    "{{ 6 * 7 }}",
)


def variables(**values):
    named = {f"rollout_{name}": value for name, value in values.items()}
    return Variables({"inventory_hostname": "Node1", **named}.get)


def run_of(*names, event="end", version="2", support_end=None, updated=0, **fields):
    hosts = [HostVersion(name, "os", version, support_end) for name in names]
    totals = {"failed": 0, "updated": updated}
    return RunProgress(event, "run-1", "rollout", 1000, hosts, {"os": version}, totals, **fields)
