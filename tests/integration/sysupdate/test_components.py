"""Components keep out of each other's way, and follow their .component files as systemd 262 does."""

import json
import shutil

import pytest

from support.ansible import check_apply_twice
from support.engine import configure, define_file, info, refused, steps, sysupdate, update
from support.host import GENERIC_TYPE, Host
from support.systemd import run_systemd
from support.tools import CHECKOUT

LINK = "/etc/extensions/k3s.raw"


def define(host, repository, name, pattern=None, **target):
    pattern = pattern or f"{name}_@v.raw"
    define_file(host, repository.url, name, pattern=pattern, directory=f"/etc/sysupdate.{name}.d", **target)


def define_partition(host, repository, name, label):
    source = {"Type": "url-file", "Path": repository.url, "MatchPattern": f"{name}_@v.raw"}
    target = {"Type": "partition", "Path": "/disk.img", "MatchPattern": label}
    host.define(name, source=source, target=target, directory=f"/etc/sysupdate.{name}.d")


@pytest.fixture
def k3s(host, repository):
    for minor in ("v1.32", "v1.33"):
        define(host, repository, f"k3s-{minor}", f"k3s-{minor}.@v.raw", CurrentSymlink=LINK)
    repository.publish({"k3s-v1.32.9.raw": b"the older", "k3s-v1.33.1.raw": b"the newer"})
    return host


@pytest.mark.parametrize("check_mode", [True, False])
@pytest.mark.parametrize("installed", [None, "k3s-v1.32", "k3s-v1.33"])
def test_two_components_with_one_link_are_refused(k3s, installed, check_mode):
    if installed:
        update(k3s, component=installed)
    message = refused(k3s, "component_conflict", call=configure, update_components=True, check_mode=check_mode)
    assert "component k3s-v1.32" in message and "component k3s-v1.33" in message and LINK in message


def test_the_link_passes_on_once_its_holder_is_turned_off(k3s):
    update(k3s, component="k3s-v1.32")
    refused(k3s, "component_conflict", component="k3s-v1.33")
    options = {"components": {"k3s-v1.32": False}, "update_components": True, "merge": False}
    check_apply_twice("sysupdate_configure", k3s.snapshot, root=k3s.root, **options)
    assert k3s.path(LINK).read_bytes() == b"the newer"
    assert steps(update(k3s, component="k3s-v1.32", state="absent", version="9")) == ["remove k3s-v1.32.9.raw"]
    assert k3s.path(LINK).read_bytes() == b"the newer"


@pytest.mark.parametrize("inline", [False, True])
def test_a_name_belongs_to_the_pattern_that_explains_more_of_it(host, repository, inline):
    define(host, repository, "compose", "docker-compose-@v.raw")
    theirs = ["docker-compose-2.raw", ".#sysupdatedocker-compose-3.raw0123456789abcdef"]
    for name in (*theirs, "docker-26.raw", "docker-27.raw", ".#sysupdatedocker-27.raw0123456789abcdef"):
        host.write(f"/srv/{name}", "content")
    repository.publish({"docker-28.raw": b"the engine"})
    if inline:
        source = {"type": "url-file", "path": repository.url, "match_pattern": "docker-@v.raw"}
        update(host, transfers=[{"source": source, "target": {"path": "/srv", "instances_max": 2}}])
    else:
        define(host, repository, "docker", "docker-@v.raw", InstancesMax=2)
        update(host, component="docker")
        assert not update(host, component="docker", state="absent", version="compose-2")["changed"]
    assert host.names("/srv") == sorted([*theirs, "docker-27.raw", "docker-28.raw"])


def test_the_os_takes_no_slot_of_a_component(host, repository):
    host.disk.create([("app_1", GENERIC_TYPE, 1), ("app_data_7", GENERIC_TYPE, 1)])
    define_partition(host, repository, "app", "app_@v")
    shutil.move(host.path("/etc/sysupdate.app.d"), host.path("/etc/sysupdate.d"))
    define_partition(host, repository, "data", "app_data_@v")
    repository.publish({"app_2.raw": b"the next one"})
    assert "(app_data_7) is no version of this transfer" in refused(host, "no_free_slot")


def test_what_two_components_claim_alike_is_neither_written_nor_removed(host, repository):
    for name in ("stable", "beta"):
        define(host, repository, name, "a_@v.raw", InstancesMax=2)
    for version in "123":
        host.write(f"/srv/a_{version}.raw", "content")
    repository.publish({"a_4.raw": b"the next one"})
    assert "beta (beta.transfer) both claim a_4.raw" in refused(host, "component_conflict", component="stable")
    assert "claimed by the component beta" in refused(
        host, "version_protected", component="stable", state="absent", version="1"
    )
    assert not update(host, component="stable", state="vacuumed")["changed"]
    configure(host, components={"beta": False}, update_components=True)
    assert host.names("/srv") == ["a_3.raw", "a_4.raw"]


def test_a_tree_stays_while_another_component_lives_in_it(host, repository):
    host.define(
        "app",
        source={"Type": "directory", "Path": "/media", "MatchPattern": "app_@v"},
        target={"Path": "/srv"},
        directory="/etc/sysupdate.app.d",
    )
    define(host, repository, "plugin", Path="/srv/app_1/plugins")
    host.write("/srv/app_1/plugins/plugin_1.raw", "content")
    assert "component plugin" in refused(host, "version_protected", component="app", state="absent", version="1")


def test_no_version_takes_the_name_of_another_components_link(host, repository):
    define(host, repository, "a", CurrentSymlink="b_1.raw")
    define(host, repository, "b")
    repository.publish({"a_1.raw": b"the first", "b_1.raw": b"the second"})
    update(host, component="a")
    refused(host, "component_conflict", component="b")


@pytest.mark.parametrize("slots", [1, 2])
def test_two_components_in_one_run_never_count_on_one_slot(host, repository, slots):
    host.disk.create([("_empty", GENERIC_TYPE, 1)] * slots)
    for name in "ab":
        define_partition(host, repository, name, f"{name}_@v")
    repository.publish({"a_1.raw": b"the first", "b_1.raw": b"the second"})
    if slots == 1:
        refused(host, "no_free_slot", call=configure, update_components=True)
    else:
        configure(host, update_components=True)
        assert host.disk.labels() == ["a_1", "b_1"]


def test_a_broken_component_stops_no_other_and_keeps_its_files(host, repository):
    define(host, repository, "a", InstancesMax=2)
    define(host, repository, "extra", "a_extra_@v.raw")
    host.write("/etc/sysupdate.extra.d/broken.transfer", "[Source]\nType=nonsense\n")
    for name in ("a_extra_1.raw", "a_1.raw"):
        host.write(f"/srv/{name}", "content")
    repository.publish({"a_2.raw": b"the next one"})
    assert update(host, component="a")["warnings"] == []
    assert host.names("/srv") == ["a_1.raw", "a_2.raw", "a_extra_1.raw"]


OFF, ON = "[Component]\nEnabled=no\n", "[Component]\nEnabled=yes\n"


@pytest.mark.parametrize(
    ("files", "enabled"),
    [
        ({}, True),
        ({"/usr/lib/{}": OFF}, False),
        ({"/usr/lib/{}": OFF, "/etc/{}": "[Component]\nDescription=An app\n"}, True),
        ({"/usr/lib/{}": OFF, "/run/{}": ""}, True),
        ({"/usr/lib/{}": OFF, "/etc/{}.d/a.conf": ON}, True),
        ({"/etc/{}.d/a.conf": OFF}, False),
        ({"/etc/{}.d/a.conf": OFF, "/usr/lib/{}.d/b.conf": ON}, True),
        ({"/etc/{}.d/a.conf": OFF, "/usr/lib/{}.d/a.conf": ON}, False),
    ],
)
def test_systemd_agrees_on_which_component_is_on(tmp_path, host, repository, signer, files, enabled):
    define(host, repository, "app")
    for path, content in files.items():
        host.write(path.format("sysupdate.app.component"), content)
    repository.publish({"app_1.raw": b"an application"})
    theirs = Host(shutil.copytree(host.root, tmp_path / "theirs"), version=None)
    sysupdate(theirs, "--component=app", "update", keyring=signer.keyring, release=262, check=False)
    described = info(host, component="app")
    assert (described["component"]["enabled"], described["components"]) == (enabled, ["app"])
    assert described["candidate"] == ("1" if enabled else None)
    assert configure(host, update_components=True)["warnings"] == []
    assert host.names("/srv") == theirs.names("/srv") == ["app_1.raw"] * enabled


def test_a_component_that_is_off_can_only_lose_versions(host, repository, signer):
    define(host, repository, "app")
    host.write("/usr/lib/sysupdate.app.component", OFF)
    host.write("/srv/app_1.raw", "content")
    repository.publish({"app_2.raw": b"an application"})
    for options in ({}, {"state": "staged"}, {"state": "present", "version": "2"}):
        assert "sysupdate.app.component:2" in refused(host, "component_disabled", component="app", **options)
    refused(host, "component_disabled", call=configure, update_components=["app"])
    assert update(host, component="app", state="absent", version="1")["changed"]

    host.write("/etc/sysupdate.app.component.d/90-site.conf", OFF)
    assert "90-site.conf:2" in refused(host, "feature_overridden", call=configure, components={"app": True})
    host.path("/etc/sysupdate.app.component.d/90-site.conf").unlink()
    refused(host, "no_transfers", call=configure, components={"ap": True})
    refused(host, "invalid_option", call=configure, components={"app": "perhaps"})
    configure(host, components={"app": True})
    sysupdate(host, "--component=app", "update", keyring=signer.keyring, release=262)
    assert host.names("/srv") == ["app_2.raw"]


SUGGESTIONS = {
    "plain": "",
    "always": "Suggest=yes\nSuggestOnHost=elsewhere",
    "never": "Suggest=no\nSuggestOnHost=*",
    "here": "SuggestOnHost=%H\nSuggestOnOSRelease=ID=debian",
    "half": "SuggestOnHost=*\nSuggestOnArchitecture=alpha",
    "either": "SuggestOnHost=|elsewhere\nSuggestOnArchitecture=|!alpha",
    "reset": "SuggestOnHost=elsewhere\nSuggestOnFraction=100%%\nSuggestOnHost=",
}
_ASK = """
import json
from plugins.module_utils._system.files.root import Root
from plugins.module_utils._system.machine import CommandResult, Machine
from plugins.module_utils._sysupdate.info import InfoOptions, describe
from subprocess import run
def call(argv):
    done = run(argv, capture_output=True)
    return CommandResult(done.returncode, done.stdout, done.stderr.decode())
features = describe(Machine(Root("/"), call, print), InfoOptions.from_params({"offline": True})).features
print(json.dumps({name: feature.suggested for name, feature in features.items()}))
"""


def test_the_features_that_systemd_suggests_are_reported(host, repository, tmp_path):
    define_file(host, repository.url, directory="/run/sysupdate.d")
    for name, lines in SUGGESTIONS.items():
        host.write(f"/run/sysupdate.d/{name}.feature", f"[Feature]\n{lines}\n")
    elsewhere = info(host, offline=True)
    assert elsewhere["warnings"] == []
    assert {name: one["suggested"] for name, one in elsewhere["features"].items() if one["suggested"] is not None} == {
        "plain": False,
        "always": True,
        "never": False,
    }

    shutil.copytree(CHECKOUT / "plugins/module_utils", tmp_path / "plugins/module_utils")
    script = """
        mount -t tmpfs tmpfs /etc; cp -r "$1/host/run/sysupdate.d" /run; cd "$1"; python3 -B -c "$2"
        systemd-sysupdate --offline enable-feature --feature-suggested; ls /etc/sysupdate.d
    """
    ours, *theirs = run_systemd("sh", "-ec", script, "sh", tmp_path, _ASK, share=tmp_path, release=262).stdout.split(
        "\n"
    )
    suggested = sorted(name for name, is_suggested in json.loads(ours).items() if is_suggested)
    assert suggested == [name.removesuffix(".feature.d") for name in theirs if name]
    assert suggested == ["always", "either", "here", "reset"] and None not in json.loads(ours).values()
