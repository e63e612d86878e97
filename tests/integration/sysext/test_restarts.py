"""Which calls the service manager gets. A scratch root has none, so a stand-in answers for systemctl."""

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import ErrorCode, FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._sysext.apply import restarts
from support.engine import configure

RELEASE = """ID=_any
EXTENSION_RESTART_UNITS="a.service b.service"
EXTENSION_RELOAD_OR_RESTART_UNITS="b.service c@1.service"
"""


class Manager:
    def __init__(self):
        self.failing, self.failing_once, self.gone, self._calls = set(), set(), set(), []

    def systemctl(self, machine, verb, *arguments):
        if verb == "show":
            return "not-found" if arguments[-1] in self.gone and "LoadState" in arguments[1] else "active"
        self._calls.append(" ".join([verb, *arguments[1:]]))
        if self._calls[-1] in self.failing | self.failing_once:
            self.failing_once.discard(self._calls[-1])
            raise FleetError(ErrorCode.SERVICE_FAILED, f"systemctl {self._calls[-1]} failed")
        return ""

    def calls(self):
        calls, self._calls = self._calls, []
        return calls


@pytest.fixture
def manager(monkeypatch):
    manager = Manager()
    monkeypatch.setattr(restarts, "has_manager", lambda root: True)
    monkeypatch.setattr(restarts, "systemctl", manager.systemctl)
    return manager


def test_a_failed_restart_takes_the_run_back(host, extensions, configure_here, manager):
    extensions.directory("k3s")
    options = {"images": [{"name": "k3s", "restart_units": ["k3s.service", "other.service"]}], "persist": False}
    manager.failing_once = {"restart k3s.service"}
    with pytest.raises(FleetError, match=r"restart k3s\.service failed.* The run was taken back\.$"):
        configure_here(**options)
    restarts = ["restart k3s.service", "restart other.service"]
    assert [call for call in manager.calls() if "reset" not in call] == ["daemon-reload", *restarts] * 2
    assert not host.path("/usr/share/k3s").exists() and host.names("/run") == []


def test_a_restart_that_fails_with_the_old_files_too_stays_owed(host, extensions, merge, configure_here, manager):
    extensions.directory("k3s")
    options = {"images": [{"name": "k3s", "restart_units": ["k3s.service"]}], "persist": False}
    manager.failing = {"restart k3s.service"}
    with pytest.raises(FleetError, match="taken back, but with the old files too"):
        configure_here(**options)
    manager.calls()
    assert merge()["restarted_units"] == [] and configure_here(**options, check_mode=True)["changed"]

    manager.failing = set()
    assert configure_here(**options)["actions"] == [{"action": "restart", "kind": None, "target": "k3s.service"}]
    assert manager.calls() == ["daemon-reload", "reset-failed k3s.service", "restart k3s.service"]
    assert not configure_here(**options)["changed"] and manager.calls() == [] and host.names("/run") == []


def test_a_failed_reload_loses_no_restart(extensions, configure_here, manager):
    extensions.directory("a")
    options = {"images": [], "restart_units": ["a.service"], "persist": False}
    manager.failing = {"daemon-reload"}
    with pytest.raises(FleetError):
        configure_here(**options)
    manager.failing = set()
    assert configure_here(**options)["changed"] and manager.calls()[-1] == "restart a.service"


def test_the_units_restart_for_a_feature_too(host, vendor, manager):
    vendor.feature("devel")
    settings = {"restart_units": ["all.service"], "images": [{"name": "devel_1", "restart_units": ["own.service"]}]}
    for features, calls in ((["devel"], 3), (["devel"], 0), ([], 3)):
        configure(host, features=features, extension_settings=settings)
        assert manager.calls() == ["daemon-reload", "restart all.service", "restart own.service"][:calls]


def test_an_extension_names_its_own_units(extensions, merge, manager):
    extensions.directory("a", release=RELEASE)
    units = ["a.service", "b.service", "c@1.service"]
    assert merge(check_mode=True)["restarted_units"] == units and manager.calls() == []
    assert merge()["restarted_units"] == units
    assert manager.calls() == [
        "daemon-reload",
        "restart a.service",
        "restart b.service",
        "reload-or-restart c@1.service",
    ]

    extensions.directory("unrelated")
    assert merge()["restarted_units"] == []
    manager.calls()
    extensions.remove("a")
    manager.gone = {"a.service"}
    merge()
    assert manager.calls() == ["daemon-reload", "stop a.service", "restart b.service", "reload-or-restart c@1.service"]


def test_the_units_of_an_extension_that_systemd_merged_are_known(extensions, merge, systemd, manager):
    image = extensions.image("a", release=RELEASE)
    systemd("merge")
    assert not merge()["changed"]
    image.unlink()
    assert merge()["restarted_units"] == ["a.service", "b.service", "c@1.service"]


def test_a_merge_warns_of_a_failed_restart_and_tries_again(extensions, merge, manager):
    extensions.directory("a", release=RELEASE)
    manager.failing = {"restart a.service"}
    assert "the next run tries again" in merge()["warnings"][0]
    manager.failing = set()
    result = merge()
    assert result["changed"] and result["restarted_units"] == ["a.service"] and not merge()["changed"]


def test_without_reload_the_manager_is_left_alone(extensions, merge, manager):
    extensions.directory("a", release=RELEASE)
    assert merge(reload=False)["restarted_units"] == [] and not merge()["changed"] and manager.calls() == []


def test_only_names_of_units_reach_systemctl(extensions, merge, manager):
    extensions.directory(
        "a", release='ID=_any\nEXTENSION_RESTART_UNITS="--force a b@.service *.service a.b c.socket"\n'
    )
    assert len(merge()["warnings"]) == 5 and manager.calls() == ["daemon-reload", "restart c.socket"]
