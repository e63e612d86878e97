"""A host's side of `apply`, one step at a time. Each step reads the journal anew, as another process would."""

import base64
import itertools
import json
import shutil
import uuid

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._trial.declared.steps import take_declared_step
from ansible_collections.imagefleet.linux.plugins.module_utils._values import plain
from support.engine import QUICK, configure, define_file, define_slots, machine_of
from support.extensions import mounts_below
from support.failing_calls import Killed, fail_call
from support.features import whole_state
from support.host import GENERIC_TYPE
from support.tools import run, thorough

DIGEST = "c0ffee"


def site(name="site", **contents):
    files = [
        {
            "dest": f"/etc/{file}",
            "data": base64.b64encode(text.encode()).decode(),
            "mode": "0600" if file == "key" else None,
        }
        for file, text in contents.items()
    ]
    return {"name": name, "kind": "confext", "files": files}


def state(host):
    """Without the records, and without the markers of a merge, which is built anew."""
    files = whole_state(host)[0]
    skipped = ("var/lib/imagefleet", "run/", "proc/", "/.systemd-", "var/lib/extensions.mutable/")
    kept = {path: one for path, one in files.items() if path != "run" and not any(word in path for word in skipped)}
    return {*kept.items(), *mounts_below(host.root)}


class Trial:
    def __init__(self, host, activation="refresh", **declared):
        self.host, self.activation, self.declared = host, activation, declared
        if not host.path("/proc").exists():
            self.new_boot()
        self.digest = None
        self.digest = self.step("survey")["drift"]["change"]

    def new_boot(self):
        self.host.write("/proc/sys/kernel/random/boot_id", f"{uuid.uuid4()}\n")

    def reboot(self):
        for path in reversed(mounts_below(self.host.root)):
            run("umount", "--lazy", self.host.path(path)) if path != "." else None
        shutil.rmtree(self.host.path("/run"), ignore_errors=True)
        self.new_boot()

    def step(self, action, **request):
        request = {"action": action, "version": self.digest, "digest": DIGEST, "run": "r", "lock_timeout": 0, **request}
        params = {**QUICK, "request": {**request, "applies": True, "is_change": True, "activation": self.activation}}
        if action in ("survey", "stage", "apply", "activate"):
            params["declared"] = {"options": {**QUICK, **self.declared}, "digest": DIGEST, "family": ""}
        reply = plain(take_declared_step(machine_of(self.host), params))
        assert not (reply.get("error") or reply.get("found_changes")), reply
        return reply

    @property
    def running(self):
        return self.step("look")["position"]["running"]["version"]

    def start(self):
        if self.running != self.digest:
            self.step("stage")
            self.step("apply", running="previous")

    def confirm(self, **more):
        assert self.step("check", running=self.digest, finalise=True, close=True, **more)["position"]["trial"] is None

    def revert(self):
        assert self.step("revert", previous="previous")["position"]["running"]["version"] == "previous"
        assert self.step("check", running="previous")["problems"] == []


@pytest.fixture
def change(request, host, extensions, vendor):
    """One edit of every sort, while a confext is merged."""
    for name in ("gone", "come"):
        vendor.feature(name)
    vendor.component("k3s")
    vendor.release("k3s", "1")
    extensions.directory("tree")
    extensions.directory("hidden")
    settings = {"confext": {"mutable": getattr(request, "param", "no")}}
    images = [vendor.image("a"), site(conf="1", key="secret 1")]
    configure(host, features=["gone"], update_components=True, extensions={"images": images, **settings})
    vendor.release("k3s", "2")
    gone = [{"name": "tree", "state": "absent"}, {"name": "hidden", "state": "masked"}]
    images = [vendor.image("a", "2"), site(conf="2", key="secret 2"), *gone]
    declared = {"images": images, "sysext": {"noexec": True}, **settings}
    return Trial(host, features=["come"], update_components=True, mask_timers=True, extensions=declared)


def shown(host):
    names = ("/usr/share/a", "/usr/share/k3s", "/usr/share/gone", "/usr/share/come", "/etc/conf")
    return [host.path(name).read_text() if host.path(name).exists() else None for name in names]


BEFORE, AFTER = ["1", "1", "1", None, "1"], ["2", "2", None, "1", "2"]


@pytest.mark.parametrize("change", ["no", "yes"], indirect=True)
@pytest.mark.parametrize("is_confirmed", [False, True])
def test_the_way_back_is_exact_and_needs_no_repository(host, change, repository, is_confirmed):
    before = state(host)
    change.start()
    assert shown(host) == AFTER
    shutil.rmtree(repository.path)
    if is_confirmed:
        change.confirm(keeps_way_back=True)
    change.revert()
    assert state(host) == before


def test_a_good_change_ends_as_configure_would_leave_it(host, change):
    change.start()
    with pytest.raises(FleetError, match="has a change on trial"):
        configure(host, features=[])
    assert "secret" not in "".join(path.read_text() for path in host.path("/var/lib/imagefleet").glob("*.json"))
    change.confirm()
    assert shown(host) == AFTER
    assert not list(host.root.rglob(".#*"))
    assert change.step("survey")["drift"]["differences"] == []
    assert not configure(host, **change.declared)["changed"]


def test_a_boot_in_the_trial_merges_what_was_there_before_and_systemd_agrees_with_the_way_back(
    host, systemd, release, change
):
    def boot(expected):
        change.reboot()
        systemd("merge", kind="confext")
        systemd("merge")
        # With --root, systemd 257 follows no link to an image.
        assert shown(host) == [None if number == 1 and release == 257 else one for number, one in enumerate(expected)]

    change.start()
    boot(BEFORE)
    assert change.running == "previous"
    change.revert()
    assert shown(host) == BEFORE
    assert not list(host.root.rglob(".#*"))
    assert not configure(host, features=["gone"])["changed"]
    boot(BEFORE)
    change.start()
    change.confirm()
    boot(AFTER)


@pytest.mark.parametrize("stride", [37, pytest.param(1, marks=thorough)])
def test_a_kill_at_any_write_is_finished_or_taken_back(host, change, monkeypatch, stride):
    before = state(host)
    for number in itertools.count(1, stride):
        with monkeypatch.context() as patch:
            struck = fail_call(patch, number, Killed())
            try:
                change.start()
                change.step("finalise", running=change.digest, keeps_way_back=True)
                change.revert()
            except Killed:
                pass
        if not struck:
            break
        if number % 2:
            change.start()
            change.step("check", running=change.digest)
        change.revert()
        assert state(host) == before, number
    assert number > 40


def test_checks_do_not_judge_a_change_that_has_been_merged_away(host, change, merge):
    change.start()
    merge(state="refreshed")
    with pytest.raises(FleetError, match="something else has merged"):
        change.confirm()


def test_a_slot_is_held_until_the_verdict(host, extensions, repository):
    host.write("/usr/lib/sysupdate.d/data.feature", "[Feature]\n")
    host.disk.create([("_empty", GENERIC_TYPE, 1)] * 2)
    define_slots(host, repository.url, "50-data", transfer={"Features": "data"})
    repository.publish({"os_1.raw": b"payload"})
    labels, on = host.disk.labels(), Trial(host, features=["data"])
    on.start()
    filled = host.disk.labels()
    on.revert()
    assert host.disk.labels() == labels != filled

    configure(host, features=["data"])
    off = Trial(host, features=[])
    off.start()
    assert host.disk.labels() == filled
    off.confirm()
    assert host.disk.labels() == labels


def test_an_addon_is_in_effect_only_after_a_boot(host, extensions, repository):
    host.write("/usr/lib/sysupdate.d/debug.feature", "[Feature]\n")
    addon = {"pattern": "debug_@v.addon.efi", "transfer": {"Features": "debug"}, "Path": "/efi/loader/addons"}
    define_file(host, repository.url, "50-debug", **addon)
    repository.publish({"debug_1.addon.efi": b"an addon"})
    for directory in ("/var/lib", "/efi"):
        host.path(directory).mkdir(parents=True)
    trial = Trial(host, "boot", features=["debug"])
    before = state(host)
    assert trial.step("survey")["drift"]["reboots"]
    trial.start()
    assert (host.names("/efi/loader/addons"), trial.running) == (["debug_1.addon.efi"], "previous")
    trial.reboot()
    trial.step("activate", running=trial.digest)
    assert trial.step("revert", previous="previous")["position"]["running"]["wrong_boot"]
    assert state(host) == before


def test_files_are_closed_and_their_diff_hides_secrets(host, vendor):
    host.write("/etc/shadow", "old hash").chmod(0o640)
    host.path("/etc/private").mkdir(0o700)
    images = [site(conf="port=80\n", key="secret 1", shadow="secret 2", **{"private/token": "secret 3"})]
    for check_mode in (True, False):
        result = configure(host, extensions={"images": images}, check_mode=check_mode)
        assert "port=80" in json.dumps(result["diff"]) and "secret" not in json.dumps(result)
        assert result["warnings"] == [
            "a confext makes all of /etc read-only; to keep it writable, set sysext_confext.mutable"
        ]
    paths = ("/etc/conf", "/etc/key", "/etc/shadow", "/etc/private", "/var/lib/confexts/site")
    assert [host.path(path).stat().st_mode & 0o777 for path in paths] == [0o644, 0o600, 0o640, 0o700, 0o700]
    assert not configure(host, extensions={"images": images})["changed"]

    configure(host, extensions={"images": [vendor.image("site", kind="confext")]})
    assert (host.names("/var/lib/confexts"), host.path("/etc/shadow").read_text()) == (["site.raw"], "old hash")
    configure(host, extensions={"images": images})
    assert host.names("/var/lib/confexts") == ["site"]


@pytest.mark.parametrize(
    ("entry", "settings", "words"),
    [
        ({}, {"image_policy": "root=signed+absent"}, "against the image policy"),
        ({"dest": "/usr/bin/tool"}, {}, "Set kind: sysext"),
        ({"dest": "/etc/../usr/tool"}, {}, "is not the path of a file"),
        ({"dest": "/etc/os-release"}, {}, "describes the OS"),
        ({"mode": 600}, {}, "in octal and in quotes"),
        ({"owner": "nobody-here"}, {}, "which the host lacks"),
    ],
)
def test_bad_files_are_refused(host, vendor, entry, settings, words):
    image, before = site(conf="1"), state(host)
    image["files"][0].update(entry)
    with pytest.raises(FleetError, match=words):
        configure(host, extensions={"images": [image], "confext": settings})
    assert state(host) == before
