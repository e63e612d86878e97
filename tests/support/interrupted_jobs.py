"""A small host with a slot of every kind, the jobs to interrupt on it, and what must hold whenever they stop."""

import hashlib
import io
import json
import re
import shutil
import tarfile
from uuid import UUID

from ansible_collections.imagefleet.linux.plugins.module_utils._formats.disk.partition_types import unfinished_type
from support.engine import boot, configure, define_file, define_slots, info, update
from support.host import GENERIC_TYPE, ROOT_TYPE, VERITY_TYPE, foobar_uuid
from support.repart import Repart
from support.tools import run

BOOTED = "1"
PARTITIONS = {"verity": VERITY_TYPE, "root": ROOT_TYPE, "tools": GENERIC_TYPE}
CORE = ("verity", "root", "ext", "tree", "kernel")
PLACES = {
    "ext": r"srv/ext_(\d)\.raw",
    "tree": r"srv/tree_(\d)",
    "kernel": r"efi/EFI/Linux/os_(\d)(?:\+\d(?:-\d)?)?\.efi",
    "addon": r"efi/EFI/Linux/os_(\d)\.efi\.extra\.d/tools\.addon\.efi",
    "docs": r"srv/docs_(\d)",
}


def content(part, version, size=1400):
    return hashlib.shake_128(f"{part} {version}".encode()).digest(size)


class Scene:
    """Version 1 is booted and 0 is the fallback. With `spare` there is a third slot; with `tools`, a feature is on."""

    def __init__(self, host, repository, *, spare=False, tools=False, size=1400):
        self.host, self.repository, self.spare, self.size = host, repository, spare, size
        self.parts = (*CORE, "tools", "addon", "docs") if tools else CORE
        kinds = [kind for part, kind in PARTITIONS.items() if part in self.parts]
        run("truncate", f"--size={10 * (size // 4096 + 2) * 4096}", host.disk.path)
        slot = f'size={size // 4096 * 8 + 8}, type={{}}, name="_empty"\n'
        script = "label: gpt\ngrain: 4096\nfirst-lba: 40\n" + "".join(map(slot.format, kinds * (3 if spare else 2)))
        run("sfdisk", "--quiet", "--no-reread", "--no-tell-kernel", host.disk.path, input=script)
        self.repart = Repart(host.disk)
        host.path("/efi").mkdir()
        self._define(repository.url, tools)
        for version in "012":
            repository.publish({self._file_name(part, version): self._payload(part, version) for part in self.parts})
        for version in "01":
            update(host, state="present", version=version)

    def _define(self, url, tools):
        host, two = self.host, {"InstancesMax": 2}
        feature = {"Features": "tools"}
        boot = {"Path": "/EFI/Linux", "PathRelativeTo": "boot", **two}
        for part, kind in PARTITIONS.items():
            if part in self.parts:
                target = {"MatchPattern": f"{part}_@v", "MatchPartitionType": kind, **two}
                transfer = feature if part == "tools" else None
                define_slots(host, url, f"50-{part}", source=f"{part}_@v_@u.xz", transfer=transfer, **target)
        define_file(
            host, url, "60-ext", pattern="ext_@v.raw", source="ext_@v_@u.xz", CurrentSymlink="/etc/ext.raw", **two
        )
        for part in {"tree", "docs"} & set(self.parts):
            source = {"Type": "url-tar", "Path": url, "MatchPattern": f"{part}_@v_@u.xz"}
            target = {"Path": "/srv", "MatchPattern": f"{part}_@v", **two}
            host.define(f"60-{part}", transfer=feature if part == "docs" else None, source=source, target=target)
        names = "os_@v+@l-@d.efi os_@v+@l.efi os_@v.efi"
        define_file(host, url, "70-kernel", pattern=names, source="kernel_@v_@u.xz", **boot)
        if tools:
            host.write("/usr/lib/sysupdate.d/tools.feature", "[Feature]\nEnabled=yes\n")
            addon = "os_@v.efi.extra.d/tools.addon.efi"
            define_file(host, url, "80-addon", pattern=addon, source="addon_@v_@u.xz", transfer=feature, **boot)

    def _file_name(self, part, version):
        return f"{part}_{version}_{foobar_uuid(part, version)}.xz"

    def _payload(self, part, version):
        data = content(part, version, self.size)
        if part not in ("tree", "docs"):
            return data
        output = io.BytesIO()
        with tarfile.open(fileobj=output, mode="w") as tar:
            for name, half in (("first", data[:500]), ("deep/second", data[500:])):
                member = tarfile.TarInfo(name)
                member.size = len(half)
                tar.addfile(member, io.BytesIO(half))
        return output.getvalue()

    def assert_invariants(self, host):
        """Judged through sfdisk and the file system, with none of the collection's code."""
        report = host.disk.report()
        self.repart.collect(host.disk, report)
        partitions = json.loads(report.stdout)["partitiontable"]["partitions"]
        disk = host.disk.path.read_bytes()
        paths = {str(path.relative_to(host.root)): path for path in host.root.rglob("*")}
        found = {}
        for partition in partitions:
            part, _, version = partition.get("name", "").partition("_")
            if part:
                data = disk[partition["start"] * 512 :][: self.size]
                assert partition["uuid"].lower() == str(foobar_uuid(part, version)), "a label with the wrong UUID"
                found[part, version, partition["type"].lower() == PARTITIONS[part]] = data
        for (part, pattern), (name, path) in ((place, item) for place in PLACES.items() for item in paths.items()):
            if match := re.fullmatch(pattern, re.sub(r"\.#?sysupdate\.pending\.", "", name)):
                assert (part, match[1], "pending" not in name) not in found, "one version under two names"
                found[part, match[1], "pending" not in name] = _read(path)

        for (part, version, _), data in found.items():
            assert data == content(part, version, self.size), f"unverified data is called {part} {version}"
        for part in CORE:
            assert (part, BOOTED, True) in found, f"the booted version lost its {part}"
        for part, version, is_final in found:
            backing = {"kernel": CORE, "addon": ("tools", "docs")}.get(part, ()) if is_final else ()
            for other in backing:
                assert (other, version, True) in found, f"the boot entry {part} {version} lacks its {other}"
        assert host.path("/etc/ext.raw").exists(), "the symlink dangles"
        if self.spare and not all((part, "0", True) in found for part in CORE):
            written = [disk, *(_read(path) for name, path in paths.items() if name.startswith(("srv/", "efi/")))]
            for part in CORE:
                new = content(part, "2", self.size)
                assert any(new in data for data in written), "an old version went before its room was needed"

    def outcome(self, host):
        """What counts as the result of a job: hints and empty directories do not, and the record for what it says."""
        ours = ("var/", "efi/loader/imagefleet/", "disk.img")
        files = {path: data for path, data in host.snapshot().items() if data and not path.startswith(ours)}
        report = host.disk.report()
        assert not report.stderr
        self.repart.collect(host.disk, report)
        partitions = json.loads(report.stdout)["partitiontable"]["partitions"]
        # With a slot to spare, a rerun may take another than the first run did.
        slots = {(one["name"], one["type"], one["uuid"]) for one in partitions if one["name"] != "_empty"}
        instances = (one for transfer in info(host, offline=True)["transfers"] for one in transfer["instances"])
        return files, slots, {(one["name"], one["state"]) for one in instances if one["partition"] and one["version"]}


def _read(path):
    if path.is_dir():
        return b"".join(_read(path / name) for name in ("first", "deep/second"))
    return path.read_bytes() if path.is_file() else b""


def turn_feature_off(host):
    configure(host, features=[])


def mark(state):
    return lambda host: boot(host, state=state, version="1")


def stage(host):
    update(host, state="staged")


def stage_as_systemd(host):
    """In the pending forms of systemd 260, as release 1.0.0 did."""
    update(host, state="staged")
    for slot in json.loads(host.path("/efi/loader/imagefleet/staged-slots.json").read_text())["slots"]:
        number = next(
            n for n, one in enumerate(host.disk.partitions(), 1) if one["start"] * 512 == slot["slot"]["offset"]
        )
        kind = unfinished_type(UUID(slot["slot"]["type"]), "pending")
        host.disk.change(number, label=slot["final"]["label"], uuid=slot["final"]["uuid"], type=kind)
    shutil.rmtree(host.path("/efi/loader"))
    for path in list(host.root.rglob(".#sysupdate.pending.*")):
        path.rename(path.with_name(path.name.replace("#", "")))


def commit(host):
    update(host, state="present", version="2")


def vacuum(host):
    update(host, state="vacuumed", instances_max=1)


# The options of the scene, what is done beforehand, and the job itself.
JOBS = {
    "update": ({}, None, update),
    "update into a spare slot": ({"spare": True}, None, update),
    "stage": ({}, None, stage),
    "stage over pending types": ({}, stage_as_systemd, stage),
    "commit": ({"spare": True}, stage, commit),
    "vacuum": ({}, None, vacuum),
    "vacuum of a stage": ({}, stage, vacuum),
    "feature removal": ({"tools": True}, None, turn_feature_off),
    "marking good": ({}, None, mark("good")),
    "marking bad": ({}, None, mark("bad")),
}


def prepare(host, repository, name):
    options, before, job = JOBS[name]
    scene = Scene(host, repository, **options)
    if before:
        before(host)
    return scene, job
