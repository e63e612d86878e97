"""Real systemd-sysext, 257 and 262, as the judge."""

import json
import os
from functools import partial

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._system.machine import native_architecture
from support.extensions import RELEASE_DIRECTORIES, loop_devices, make_gpt, make_image, mounts_below
from support.systemd import RELEASES
from support.tools import THOROUGH

MODES = ("no", "auto", "yes", "import", "ephemeral", "ephemeral-import")
# A short run has each mode once, and each pair of a release and a kind at least once.
HANDOVERS = [
    (release, kind, mode)
    for r, release in enumerate(RELEASES)
    for k, kind in enumerate(("sysext", "confext"))
    for m, mode in enumerate(MODES)
    if THOROUGH or m % 4 == 2 * r + k
]
NATIVE = native_architecture()
HOSTS = (
    "ID=foobar VERSION_ID=2",
    "ID=foobar VERSION_ID=2 LEVEL=7",
    "ID=foobar LEVEL=7",
    "ID=foobar",
    "ID=derived ID_LIKE='other\tfoobar' VERSION_ID=2",
)
RELEASE_FILES = (
    *(
        f"ID=foobar {version} {level}"
        for version in ("", "VERSION_ID=", "VERSION_ID=1", "VERSION_ID=2", "VERSION_ID=2.0")
        for level in ("", "LEVEL=", "LEVEL=7", "LEVEL=8")
    ),
    *("", "#", "VERSION_ID=2", "ID= VERSION_ID=2", "ID=Foobar VERSION_ID=2", "ID=other VERSION_ID=2"),
    *("ID=alien ID_LIKE=foobar VERSION_ID=2", "ID=derived VERSION_ID=2", "ID=_any VERSION_ID=9 LEVEL=9"),
    *(f"ID=_any ARCHITECTURE={name}" for name in ("", "_any", NATIVE, "s390", "x86_64")),
    *(f"ID=_any SCOPE={scope}" for scope in ("", "system", "initrd", "portable", "'initrd\tsystem'", "systems")),
)


def status(systemd, kind="sysext"):
    rows = json.loads(systemd("status", "--json=short", kind=kind).stdout)
    return {row["hierarchy"]: row["extensions"] for row in rows if row["extensions"] not in ("none", [])}


def look(host, hierarchy):
    """What a user can tell of a merge."""
    top = host.path(hierarchy)
    files = {path: digest for path, digest in host.snapshot().items() if path.startswith(hierarchy[1:])}
    shown = {path: digest for path, digest in files.items() if ".systemd-" not in path}
    return shown, os.statvfs(top).f_flag, top.stat().st_mode, mounts_below(host.root)


def release_text(words, kind):
    prefix = f"{kind.upper()}_"
    text = "".join(f"{word}\n" for word in words.split(" ") if word)
    return text.replace("\t", " ").replace("LEVEL", f"{prefix}LEVEL").replace("SCOPE", f"{prefix}SCOPE")


@pytest.mark.parametrize(("release", "kind", "mode"), HANDOVERS, indirect=["release"])
def test_each_takes_over_the_others_merge(host, extensions, merge, systemd, kind, mode):
    hierarchy = "/usr" if kind == "sysext" else "/etc"
    # An extension adds to every hierarchy, since the releases differ about one that none adds to.
    hierarchies = {hierarchy, "/opt"} if kind == "sysext" else {hierarchy}
    for each in hierarchies:
        host.write(f"/var/lib/extensions.mutable{each}/routed")
    host.path("/opt").mkdir()
    extensions.image("a10", kind=kind, files={f"{hierarchy[1:]}/who": "a10"})
    extensions.directory("a9", kind=kind, files={f"{each[1:]}/who": "a9" for each in hierarchies})
    untouched = host.snapshot()

    merge(kind=kind, mutable=mode)
    ours = look(host, hierarchy)
    assert status(systemd, kind) == {each: ["a9", "a10"] for each in hierarchies}
    systemd("unmerge", kind=kind)
    assert mounts_below(host.root) == [] and host.snapshot() == untouched

    systemd("merge", f"--mutable={mode}", kind=kind)
    assert look(host, hierarchy) == ours
    for options in ({}, {"mutable": mode}):
        result = merge(kind=kind, **options)
        assert not result["changed"] and result["extensions"] == ["a9", "a10"]
    assert merge(kind=kind, state="unmerged")["changed"]
    assert mounts_below(host.root) == [] and host.snapshot() == untouched

    systemd("merge", f"--mutable={mode}", kind=kind)
    merge(kind=kind, state="refreshed")
    assert look(host, hierarchy) == ours
    systemd("refresh", f"--mutable={mode}", kind=kind)
    merge(kind=kind, state="unmerged")
    assert host.snapshot() == untouched and loop_devices(host.root) == 0


def test_only_262_makes_a_hierarchy_mutable_that_no_extension_adds_to(host, extensions, merge, systemd, release):
    extensions.directory("a")
    host.write("/opt/own")
    systemd("merge", "--mutable=yes")
    assert status(systemd).keys() == ({"/usr", "/opt"} if release == 262 else {"/usr"})
    assert not merge()["changed"]
    theirs = status(systemd)
    merge(state="refreshed")
    assert status(systemd) == theirs
    systemd("unmerge")
    assert mounts_below(host.root) == []


@pytest.mark.parametrize("release", [262], indirect=True)
def test_a_host_is_handed_back_and_forth_while_its_extensions_change(host, extensions, merge, systemd):
    """systemd 262 skips a refresh if its own record of the merge still fits, so ours must never look like one."""
    turns = {"ours": merge, **{each: partial(systemd, "refresh", release=each) for each in RELEASES}}
    extensions.directory("steady")
    for number, turn in enumerate((262, "ours", 262, 257, "ours", 257, 262, "ours")):
        extensions.image(f"e{number}")
        host.path(f"/var/lib/extensions/e{number - 2}.raw").unlink(missing_ok=True)
        turns[turn]()
        expected = [*(f"e{each}" for each in range(max(number - 1, 0), number + 1)), "steady"]
        unchanged = merge(check_mode=True)
        assert host.names("/usr/share") == unchanged["extensions"] == expected and not unchanged["changed"], turn
        assert mounts_below(host.root) == ["usr"]
    systemd("unmerge")
    assert mounts_below(host.root) == [] and loop_devices(host.root) == 0


def test_changes_since_systemds_merge_are_noticed(host, extensions, merge, systemd):
    extensions.directory("a")
    extensions.directory("b")
    hiding = extensions.image("b", at="/run/extensions/b.raw", files={"usr/share/b": "hiding"})
    systemd("merge")
    hiding.unlink()
    assert merge()["changed"] and host.path("/usr/share/b").read_text() == "b"
    systemd("refresh")
    host.write("/var/lib/extensions/a/usr/share/new")
    assert merge()["changed_extensions"] == ["a"]


def test_submounts_survive_a_handover(host, extensions, merge, systemd, mount):
    extensions.directory("a")
    mount("-t", "tmpfs", "tmpfs", host.path("/usr/lib/locale"))
    kept = host.write("/usr/lib/locale/kept")
    systemd("merge")
    for step in (lambda: merge(state="refreshed"), lambda: merge(state="unmerged"), merge, lambda: systemd("unmerge")):
        step()
        assert kept.exists()


def test_a_work_directory_named_by_an_image_is_not_deleted(host, extensions, merge, systemd):
    precious = host.write("/home/precious")
    extensions.directory("a", files={"usr/.systemd-sysext/work_dir": "home\n"})
    systemd("merge")
    assert host.path("/usr/.systemd-sysext/work_dir").read_text() == "home\n"
    merge(state="unmerged")
    merge()
    systemd("unmerge")
    assert precious.exists()


@pytest.mark.parametrize("kind", ["sysext", "confext"])
def test_both_pick_the_same_extensions(host, extensions, merge, systemd, kind):
    cases = {f"case{number}": words for number, words in enumerate(RELEASE_FILES)}
    for name, words in cases.items():
        extensions.directory(name, kind=kind, release=release_text(words, kind))
    picks = set()
    for words, force in (*((words, False) for words in HOSTS), (HOSTS[0], True)):
        host.write("/usr/lib/os-release", release_text(words, kind))
        systemd("merge", *["--force"] * force, kind=kind)
        (theirs,) = status(systemd, kind).values()
        merge(kind=kind, state="unmerged")
        ours = merge(kind=kind, force=force, check_mode=True)["extensions"]
        assert [cases[name] for name in ours] == [cases[name] for name in theirs], words
        picks.add(tuple(ours))
    assert len(picks) == len(HOSTS) + 1


def test_both_find_the_same_names_and_release_files(host, extensions, merge, systemd):
    def place(entry, *release_names, strict=None):
        tree = extensions.directory("unused", at=f"/var/lib/extensions/{entry}", release=None)
        for name in release_names:
            file = host.write(f"{tree.relative_to(host.root)}/{RELEASE_DIRECTORIES['sysext']}/extension-release.{name}")
            file.write_text("ID=_any\n")
            if strict:
                os.setxattr(file, "user.extension-release.strict", strict)

    place("cut_1.2", "cut")
    place("plus+3", "plus")
    place("dash-1.2", "dash")
    place("lax", "other", strict=b"0")
    place("strict", "other", strict=b"yes")
    place("two", "one", "other", strict=b"false")
    place("exact", "exact", "other", strict=b"false")
    place("saved", "other", "other~", "other.bak", "other.dpkg-old", strict=b"0")
    place("new_1", "new")
    place("old", "old")
    place("suffix.sysext", "suffix")
    place(".dot", ".dot")
    place(".#temporary", ".#temporary")
    place("bare")
    for force, count in ((False, 8), (True, 13)):
        systemd("refresh", *["--force"] * force)
        assert merge(force=force, check_mode=True)["extensions"] == status(systemd)["/usr"]
        assert len(status(systemd)["/usr"]) == count


def test_both_pick_the_same_version_from_a_v_directory(host, extensions, merge, systemd):
    directories = {
        "newest": ["1.9", "1.10", "1.2"],
        "tries": ["3+0-3", "2+1-2", "1"],
        "spent": ["3+0", "2+0"],
        "left": ["1+2-1", "1+3-1", "1+3-0"],
        "arch": ["9_s390", f"2_{NATIVE}", "2", "1"],
        "cut": ["1_9", "2_1"],
    }
    for name, versions in directories.items():
        for version in versions:
            files = {f"usr/share/{name}": version}
            extensions.directory(name, at=f"/var/lib/extensions/{name}.v/{name}_{version}", files=files)
    for version in ("1", "2"):
        place = f"/var/lib/extensions/raw.sysext.raw.v/raw_{version}.sysext.raw"
        extensions.image("raw", at=place, files={"usr/share/raw": version})

    def picked():
        return {name: host.path(f"/usr/share/{name}").read_text() for name in host.names("/usr/share")}

    systemd("merge")
    theirs = picked()
    merge(state="refreshed")
    assert picked() == theirs and len(theirs) == 7


def test_both_hold_images_against_a_policy_alike(host, extensions, merge, systemd, tmp_path):
    content = make_image(tmp_path / "a.raw", "a").read_bytes()
    layouts = {
        "plain": None,
        "gpt": [{"type": "root", "content": content, "attrs": "GUID:60"}, {"type": "swap", "content": b"swap"}],
    }
    policies = ("*", "-", "~", "root=unprotected", "root=verity", "root=signed+absent", "root=encrypted", "usr=open")
    only_gpt = ("root=open:swap=absent", "root=open:usr=unprotected", "root=read-only-on", "root=read-only-off")
    verdicts = []
    for layout, partitions in layouts.items():
        image = host.write("/var/lib/extensions/a.raw", content)
        if partitions:
            make_gpt(image, partitions)
        for policy in policies + only_gpt * bool(partitions):
            ours = merge(image_policy=policy, check_mode=True)["extensions"] == ["a"]
            theirs = systemd("merge", f"--image-policy={policy}", check=False)
            merge(state="unmerged")
            assert ours == (theirs.returncode == 0), (layout, policy, theirs.stderr)
            verdicts.append(ours)
    assert verdicts.count(True) == 5
