"""What is held: no state removes it, and sysupdate_info says why."""

import json
import subprocess

import pytest

from support.ansible import run_module
from support.engine import boot, configure, define_file, info, refused, steps, update
from support.extensions import make_image, make_tree, mounts_below
from support.host import foobar_release
from support.systemd import run_systemd
from support.tools import require_root, run

STORE = "/var/lib/extensions.d"
SEARCHED = "/var/lib/extensions"


def reasons(host, **options):
    instances = (one for transfer in info(host, offline=True, **options)["transfers"] for one in transfer["instances"])
    return {one["name"]: one["protected"] for one in instances if one["protected"]}


def assert_held(host, name, version, words, **options):
    assert words in reasons(host, **options)[name]
    assert [
        one["protected"] for one in info(host, offline=True, **options)["versions"] if one["version"] == version
    ] == [True]
    assert words in refused(host, "version_protected", state="absent", version=version, **options)
    vacuum = update(host, state="vacuumed", instances_max=1, check_mode=True, **options)
    assert f"remove {name}" not in steps(vacuum)


@pytest.fixture
def refresh(host, tmp_path):
    require_root()
    yield lambda kind="sysext": run_module("sysext_merge", root=host.root, kind=kind)
    for path in reversed(mounts_below(tmp_path)):
        run("umount", "--lazy", tmp_path / path, check=False)


def offer_trees(host, *, path=STORE, kind="sysext", transfer=None, **target):
    """Versions 2 to 5 of an extension, each with a file of its own."""
    for version in "2345":
        file = f"{'usr/share' if kind == 'sysext' else 'etc'}/app/{version}"
        make_tree(host.path(f"/media/app_{version}"), "app", files={file: version}, kind=kind)
    source = {"Type": "directory", "Path": "/media", "MatchPattern": "app_@v"}
    host.define("app", transfer=transfer, source=source, target={"Path": path, "InstancesMax": 2, **target})
    update(host, state="present", version="2")


def install(host, versions):
    for version in versions:
        update(host, state="present", version=version)


@pytest.mark.parametrize("merger", ["sysext", "confext", 257, 262])
def test_a_merged_tree_is_held_until_the_next_refresh(host, refresh, mount, merger):
    kind, file = ("confext", "/etc/app/2") if merger == "confext" else ("sysext", "/usr/share/app/2")
    offer_trees(host, kind=kind, CurrentSymlink=f"/var/lib/{'confexts' if kind == 'confext' else 'extensions'}/app")
    if merger == kind:
        refresh(kind)
    else:
        # Release 257 follows no link below another root, so it is given the tree under the link's name.
        mount("--bind", "--make-shared", host.root, host.root)
        script = f"mount -t tmpfs tmpfs {host.path(SEARCHED)}; mkdir {host.path(SEARCHED)}/app"
        script += f"; mount --bind {host.path(STORE)}/app_2 {host.path(SEARCHED)}/app"
        script += f"; systemd-sysext --root={host.root} merge; umount -R {host.path(SEARCHED)}"
        run_systemd("sh", "-ec", script, share=host.root, release=merger)
    install(host, "34")
    assert host.path(file).read_text() == "2" and host.names(STORE) == ["app_2", "app_4"]
    assert_held(host, "app_2", "2", "merged into /")
    run("umount", host.path(f"/{file.split('/')[1]}"))
    assert reasons(host) == {} and "remove app_2" in steps(update(host))


def test_trees_that_every_refresh_merges_do_not_pile_up(host, refresh):
    offer_trees(host, path=SEARCHED)
    install(host, "3")
    refresh()
    install(host, "45")
    assert [host.path(f"/usr/share/app/{version}").read_text() for version in "23"] == ["2", "3"]
    assert [name for name in host.names(SEARCHED) if name[0] != "."] == ["app_3", "app_5"]
    refresh()
    update(host)
    assert host.names(SEARCHED) == ["app_3", "app_5"] and host.names("/usr/share/app") == ["3", "5"]


@pytest.mark.parametrize(
    "place", [{"CurrentSymlink": f"{SEARCHED}/app"}, {"path": SEARCHED}], ids=["linked", "searched"]
)
def test_a_merged_feature_can_be_turned_off_and_keeps_working_until_the_refresh(host, refresh, place):
    host.write("/etc/sysupdate.d/app.feature", "[Feature]\nEnabled=yes\n")
    offer_trees(host, transfer={"Features": "app"}, **place)
    refresh()
    host.write("/etc/sysupdate.d/app.feature", "[Feature]\nEnabled=no\n")
    assert update(host)["changed"] and not update(host)["changed"]
    assert host.path("/usr/share/app/2").read_text() == "2"
    refresh()
    update(host)
    assert not host.path("/usr/share/app").exists() and host.names(STORE) == host.names(SEARCHED) == []


@pytest.mark.parametrize("use", ["bind", "overlay", "process"])
def test_a_tree_in_any_other_use_is_held(host, tmp_path, mount, request, use):
    offer_trees(host)
    tree = host.path(f"{STORE}/app_2")
    if use == "bind":
        mount("--bind", tree / "usr", tmp_path / "elsewhere")
    elif use == "overlay":
        mount("-t", "overlay", "-o", f"lowerdir={tree}:{host.path('/etc')}", "none", tmp_path / "elsewhere")
    else:
        script = "import os, sys; os.chroot(sys.argv[1]); print(flush=True); sys.stdin.read()"
        process = subprocess.Popen(["python3", "-Sc", script, tree], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        request.addfinalizer(process.communicate)
        process.stdout.readline()
    install(host, "34")
    assert_held(host, "app_2", "2", "root directory of process" if use == "process" else "elsewhere")


def test_a_mounted_image_is_held_with_the_files_beside_it(host, repository, tmp_path, mount):
    define_file(host, repository.url, InstancesMax=2)
    define_file(host, repository.url, "60-hash", pattern="a_@v.roothash", InstancesMax=2)
    repository.publish({f"a_{version}.{ending}": b"content" for version in "34" for ending in ("raw", "roothash")})
    host.write("/srv/a_2.roothash")
    mount("-o", "ro,loop", make_image(host.path("/srv/a_2.raw"), "a"), tmp_path / "mounted")
    install(host, "34")
    assert host.names("/srv") == ["a_2.raw", "a_2.roothash", "a_4.raw", "a_4.roothash"]
    assert_held(host, "a_2.raw", "2", "/dev/loop")


def link(host, path, destination):
    host.path(path).parent.mkdir(parents=True, exist_ok=True)
    host.path(path).symlink_to(destination)


@pytest.fixture
def images(host, repository):
    define_file(host, repository.url, Path=STORE, InstancesMax=2, CurrentSymlink="a.raw")
    repository.publish({f"a_{version}.raw": b"content" for version in "234"})
    install(host, "2")


@pytest.mark.usefixtures("images")
@pytest.mark.parametrize(
    ("path", "destination"),
    [
        (f"{SEARCHED}/a.raw", f"{STORE}/a_2.raw"),
        ("/etc/extensions/a.raw.v/a_2.raw", f"../../..{STORE}/a_2.raw"),
        ("/run/confexts/a.raw", "/opt/step"),
        ("/etc/portables/a.raw", f"{STORE}/a_2.raw"),
        (f"{STORE}/stable", "a_2.raw"),
    ],
)
def test_an_image_that_another_tool_has_linked_is_held_and_the_link_is_named(host, path, destination):
    link(host, "/opt/step", f"{STORE}/a_2.raw")
    link(host, path, destination)
    assert update(host, state="present", version="2")["warnings"] == []
    for version in "34":
        [warning] = update(host, state="present", version=version)["warnings"]
        assert warning.startswith(f"a_2.raw stays in service, because {path} still points at it")
    assert_held(host, "a_2.raw", "2", f"linked from {path}")


@pytest.mark.usefixtures("images")
def test_a_link_that_follows_the_current_one_or_leads_in_a_circle_holds_nothing(host):
    link(host, f"{SEARCHED}/a.raw", f"{STORE}/a.raw")
    link(host, f"{SEARCHED}/circle", "circle")
    assert reasons(host) == {} and update(host)["warnings"] == []


def test_a_linked_boot_entry_holds_what_backs_it(host, repository):
    host.install_foobar(repository.url)
    host.boot("0")
    link(host, "/etc/portables/kernel", "/efi/EFI/Linux/foobarOS_1.efi")
    assert_held(host, "foobarOS_1", "1", "needed by foobarOS_1.efi, which is linked")


def test_a_linked_partition_is_held(host, repository):
    host.install_foobar(repository.url)
    host.boot("0")
    link(host, f"{SEARCHED}/root.raw", "/disk.img3")
    assert_held(host, "foobarOS_1", "1", f"linked from {SEARCHED}/root.raw")


def write_record(host, path="/efi/loader/imagefleet/rollout.json", **trial):
    """As release 1.1.0 writes it."""
    host.write(path, json.dumps({"format": 2, "trial": {"version": "2", "previous": "1", **trial}, "rejected": []}))


@pytest.fixture
def two_installed(host, repository):
    host.install_foobar(repository.url)
    repository.publish(foobar_release("2"))
    update(host)
    repository.publish(foobar_release("3"))


@pytest.mark.usefixtures("two_installed")
def test_both_versions_of_a_trial_are_held_until_it_is_confirmed(host):
    write_record(host, state="open")
    assert "on trial" in refused(host, "no_free_slot")
    host.boot("2")
    for state in ("latest", "staged"):
        assert "the fallback of 2" in refused(host, "no_free_slot", state=state)
    assert_held(host, "foobarOS_1.efi", "1", "the fallback of 2")
    write_record(host, state="confirmed")
    assert "remove foobarOS_1" in steps(update(host))


def test_the_fallback_of_a_component_is_held_also_in_a_trial_of_the_os(host, repository):
    define_file(host, repository.url, directory="/etc/sysupdate.app.d", InstancesMax=2)
    repository.publish({f"a_{version}.raw": b"content" for version in "567"})
    for version in "56":
        update(host, component="app", state="present", version=version)
    write_record(host, state="open", components={"app": {"previous": "5", "version": "6"}})
    configure(host, update_components=["app"])
    assert_held(host, "a_5.raw", "5", "the fallback of 6", component="app")


@pytest.mark.usefixtures("two_installed")
def test_the_fallback_is_held_while_the_boot_loader_counts_tries(host):
    host.path("/efi/EFI/Linux/foobarOS_2+3-0.efi").rename(host.path("/efi/EFI/Linux/foobarOS_2+2-1.efi"))
    host.boot("2")
    assert "not yet marked good" in refused(host, "no_free_slot")
    boot(host, state="good")
    assert update(host)["version"] == "3"


@pytest.mark.usefixtures("two_installed")
def test_nothing_goes_while_the_record_cannot_be_read(host):
    host.write("/efi/loader/imagefleet/rollout.json", "{")
    for options in ({}, {"state": "absent", "version": "2"}, {"state": "vacuumed"}):
        refused(host, "invalid_record", **options)
    assert "rollout.json cannot be read" in info(host)["warnings"][0]


@pytest.mark.parametrize(
    "features", [{"Features": "gone"}, {"Features": "off gone"}, {"Features": "on", "RequisiteFeatures": "gone"}]
)
def test_only_a_feature_that_is_off_or_masked_removes_files(host, repository, features):
    host.write("/usr/lib/sysupdate.d/on.feature", "[Feature]\nEnabled=yes\n")
    host.write("/usr/lib/sysupdate.d/off.feature", "[Feature]\n")
    define_file(host, repository.url, transfer=features, CurrentSymlink=f"{SEARCHED}/a.raw")
    host.write("/srv/a_1.raw")
    link(host, f"{SEARCHED}/a.raw", "/srv/a_1.raw")
    for result in (update(host), update(host, state="vacuumed")):
        assert not result["changed"] and "there is no feature gone" in result["warnings"][0]
        assert [one["name"] for one in result["kept"]] == ["a_1.raw"]
    assert "gone has no file" in reasons(host)["a_1.raw"]
    link(host, "/etc/sysupdate.d/gone.feature", "/dev/null")
    assert steps(update(host)) == [f"unlink {SEARCHED}/a.raw", "remove a_1.raw"]
