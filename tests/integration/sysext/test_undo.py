"""A run that fails takes back its own edits and mounts, and one that is killed is finished by the next."""

import errno
import itertools
import os

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._system.mounts import syscalls
from support.engine import configure, define_file, define_slots
from support.failing_calls import Killed, fail_call
from support.features import whole_state
from support.host import GENERIC_TYPE
from support.tools import THOROUGH, run


@pytest.fixture(params=["no", "yes"])
def change(request, host, extensions, vendor, signer):
    """One edit of every sort, while a confext is merged in this mutable mode."""
    for name in ("early", "late"):
        vendor.feature(name)
    vendor.component("k3s")
    vendor.release("k3s", "1")
    extensions.directory("tree")
    extensions.directory("hidden")
    site = vendor.image("site", kind="confext")
    declared = {"images": [vendor.image("a"), site], "confext": {"mutable": request.param}}
    configure(host, features=["early"], update_components=True, extensions=declared)
    vendor.release("k3s", "2")
    images = [vendor.image("a", "2"), site, {"name": "tree", "state": "absent"}, {"name": "hidden", "state": "masked"}]
    extensions = {**declared, "images": images, "sysext": {"mutable": "ephemeral"}}
    return {"features": ["late"], "update_components": True, "mask_timers": True, "extensions": extensions}


def assert_changed(host, change):
    shown = {name: host.path(f"/usr/share/{name}").read_text() for name in host.names("/usr/share")}
    assert shown == {"a": "2", "k3s": "2", "late": "1"}
    assert host.names("/var/lib/extensions") == ["a.raw", "hidden", "late_1.raw"]
    assert not configure(host, **change)["changed"]


def test_a_failure_at_any_call_leaves_the_host_as_it_was(host, change, monkeypatch):
    before, messages = whole_state(host), set()
    for number in itertools.count(1, 1 if THOROUGH else 7):
        with monkeypatch.context() as patch:
            struck = fail_call(patch, number, OSError(errno.EIO, "broken"))
            try:
                configure(host, **change)
            except FleetError as error:
                messages.add(str(error).rsplit(". ", 1)[1])
                assert whole_state(host) == before, (number, struck, error)
                continue
        assert not struck
        break
    assert messages == {"The run was taken back."}
    assert_changed(host, change)


@pytest.mark.parametrize("number", range(2, 90, 4) if THOROUGH else (26, 50, 74))
def test_a_rerun_finishes_a_run_that_was_killed(host, change, monkeypatch, number):
    with monkeypatch.context() as patch:
        fail_call(patch, number, Killed())
        try:
            configure(host, **change)
        except Killed:
            assert host.path("/var/lib/extensions/a.raw").exists()
    configure(host, **change)
    assert_changed(host, change)


def test_a_slot_and_a_sealed_tree_are_taken_back(host, extensions, vendor, repository, monkeypatch):
    host.disk.create([("_empty", GENERIC_TYPE, 1)] * 2)
    vendor.feature("late")
    define_slots(host, repository.url, "40-slot", transfer={"Features": "late"})
    host.write("/usr/lib/sysupdate.d/early.feature", "[Feature]\n")
    place = {"Type": "directory", "ReadOnly": "yes", "pattern": "docs_@v", "transfer": {"Features": "early"}}
    file = define_file(host, repository.url, source="docs_@v.tar", **place)
    file.write_text(file.read_text().replace("url-file", "url-tar"))
    tar = run("tar", "-cf-", "-C", host.path("/usr/lib"), "os-release", text=False).stdout
    repository.publish({"os_1.raw": b"a partition", "docs_1.tar": tar})
    configure(host, features=["early"])

    monkeypatch.setattr(syscalls, "attach", lambda *_, **__: os.open("/", os.O_WRONLY))
    with pytest.raises(FleetError, match="The run was taken back"):
        configure(host, features=["late"])
    assert host.disk.labels() == ["_empty", "_empty"] and host.names("/srv") == ["docs_1"]
    with pytest.raises(PermissionError):
        host.write("/srv/docs_1/more")
    monkeypatch.undo()
    configure(host, features=["late"])
    assert host.disk.labels() == ["os_1", "_empty"] and host.names("/srv") == []
