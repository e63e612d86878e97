"""Random hosts and repositories go through the collection and through systemd 257 and 262, and must end the same.

In some, one side has fetched the update before the other finishes it.
The scenarios keep clear of the differences that docs/differences.md lists. SCENARIOS=1000 runs more of them.
"""

import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from support.engine import sysupdate, update
from support.host import GENERIC_TYPE, ROOT_TYPE, VERITY_TYPE, Host, foobar_uuid
from support.repository import Repository
from support.systemd import RELEASES

# In rising order.
VERSIONS = ["0.9", "1", "1.1", "1.2", "1.10", "2-rc1", "2.0", "10"]
TYPES = [ROOT_TYPE, VERITY_TYPE, GENERIC_TYPE]
# systemd 262 ignores these on partitions.
SINGLE_FLAGS = ("ReadOnly", "PartitionNoAuto", "PartitionGrowFileSystem")
versions = st.sampled_from(VERSIONS)
booleans = st.sampled_from(["yes", "no", "1", "false"])


@st.composite
def transfers(draw, index, installed, offered):
    name = "abc"[index]
    feature = draw(st.sampled_from([None, None, "on", "off"])) if index else None
    is_partition = feature != "off" and draw(st.booleans())
    has_uuid = is_partition and draw(st.booleans())
    general = {"Features": feature, "MinVersion": draw(st.sampled_from([None] * 8 + VERSIONS[:3]))}
    general["ProtectVersion"] = draw(st.none() | st.sampled_from(installed or VERSIONS))
    target = {"InstancesMax": draw(st.sampled_from([None, 2, 3, 4]))}
    optional = {"ReadOnly": booleans}
    if is_partition:
        target.update(Type="partition", Path="/disk.img", MatchPattern=f"{name}_@v", MatchPartitionType=TYPES[index])
        flags = st.sampled_from(["0", "0x1000000000000", "0x9000000000000000", "0x0801000000000000"])
        optional.update(PartitionFlags=flags, PartitionNoAuto=booleans, PartitionGrowFileSystem=booleans)
        old_name = f"{name}_{{}}"
    else:
        shapes = [(f"{name}_@v.img",) * 2, (f"{name}-@v+@l-@d.img {name}-@v.img", f"{name}-@v.img")]
        pattern, old_name = draw(st.sampled_from(shapes))
        old_name = old_name.replace("@v", "{}")
        target.update(Type="regular-file", Path=draw(st.sampled_from(["/srv", f"/var/{name}"])), MatchPattern=pattern)
        optional.update(
            Mode=st.sampled_from(["0600", "755", "0444"]), TriesLeft=st.integers(1, 5), TriesDone=st.integers(0, 2)
        )
    target.update(draw(st.fixed_dictionaries({}, optional=optional)))
    return {
        "name": name,
        "general": {key: value for key, value in general.items() if value},
        "target": {key: value for key, value in target.items() if value is not None},
        "source": f"{name}_@v{'_@u' if has_uuid else ''}.raw{draw(st.sampled_from(['', '.xz', '.gz', '.bz2']))}",
        "is_remote": draw(st.booleans()),
        # Now and then a part is missing on the host, or a new version on the server.
        "installed": [old_name.format(version) for version in installed if not index or draw(st.integers(0, 5))],
        "offered": [version for version in offered if version in installed or draw(st.integers(0, 7))],
        "spare_slots": max(draw(st.integers(0, 2)), 2 - len(installed)),
        "link": not is_partition and draw(st.booleans()),
    }


@st.composite
def scenarios(draw):
    installed = sorted(draw(st.sets(st.sampled_from(VERSIONS[:-1]), max_size=4)), key=VERSIONS.index)
    # With the newest installed version on offer, systemd repairs it and does not step back.
    offered = sorted(draw(st.sets(versions, min_size=1, max_size=4)) | set(installed[-1:]), key=VERSIONS.index)
    commands = [("update",)] * 3 + [("vacuum",), ("update", draw(st.sampled_from(offered)))]
    return {
        "transfers": [draw(transfers(index, installed, offered)) for index in range(draw(st.integers(1, 3)))],
        "command": draw(st.sampled_from(commands)),
        "fetched_by": draw(st.sampled_from([None, None, "us", "systemd"])),
    }


def build(root, scenario, repository, signer, release):
    host = Host(root, version="unrelated", keyring=signer.keyring)
    host.write(f"/usr/lib/systemd/libsystemd-shared-{release}.so")
    host.write("/etc/sysupdate.d/on.feature", "[Feature]\nEnabled=yes\n")
    host.write("/etc/sysupdate.d/off.feature", "[Feature]\n")
    # systemd 257 cannot download an empty manifest.
    partitions, files = [], {"README": b"not a version"}
    for transfer in scenario["transfers"]:
        name, target = transfer["name"], transfer["target"]
        for version in transfer["offered"]:
            file_name = transfer["source"].replace("@v", version).replace("@u", str(foobar_uuid(name, version)))
            files[file_name] = f"new {name} {version} ".encode().ljust(64, b".")
        if target["Type"] == "partition":
            if release == 262:
                target = {key: value for key, value in target.items() if key not in SINGLE_FLAGS}
            elif scenario["fetched_by"] == "us":
                # Or systemd would keep the flag that hides a staged slot from its discovery.
                target = {"PartitionFlags": "0", **target}
            labels = transfer["installed"] + ["_empty"] * max(transfer["spare_slots"], 2 - len(transfer["installed"]))
            partitions += [(label, target["MatchPartitionType"], 1) for label in labels]
        else:
            host.path(target["Path"]).mkdir(parents=True, exist_ok=True)
            for old in transfer["installed"]:
                host.write(f"{target['Path']}/{old}", "old")
        source = (
            {"Type": "url-file", "Path": repository.url}
            if transfer["is_remote"]
            else {"Type": "regular-file", "Path": "/media"}
        )
        link = {"CurrentSymlink": f"current.{name}"} if transfer["link"] else {}
        host.define(
            name,
            transfer=transfer["general"],
            source={**source, "MatchPattern": transfer["source"]},
            target={**target, **link},
        )
    repository.publish(files)
    shutil.copytree(repository.path, host.path("/media"))
    if partitions:
        host.disk.create(partitions)
    return host


def end_state(host, old_uuids):
    """Which slot a version is in may differ, so partitions are compared as a set."""
    state = {}
    for path in [*host.path("/srv").glob("*"), *host.path("/var").glob("?/*")]:
        state[str(path.relative_to(host.root))] = (
            os.readlink(path) if path.is_symlink() else (path.read_bytes(), path.stat().st_mode)
        )
    for partition in host.disk.partitions() if host.disk.path.exists() else ():
        if partition["name"] != "_empty":
            uuid = None if partition["uuid"] in old_uuids else partition["uuid"]
            state[partition["name"]] = (
                partition["type"],
                uuid,
                partition.get("attrs"),
                host.disk.read(partition["name"], 64),
            )
    return state


def run_ours(host, verb, version=None):
    state = {"vacuum": "vacuumed", "acquire": "staged", "update": "present" if version else "latest"}[verb]
    try:
        return update(host, state=state, version=version)
    except FleetError:
        return None


@pytest.mark.parametrize("release", RELEASES)
@settings(max_examples=int(os.environ.get("SCENARIOS", "25")))
@given(scenario=scenarios())
def test_both_end_in_the_same_names_labels_uuids_and_flags(signer, release, scenario):
    with tempfile.TemporaryDirectory() as directory:
        repository = Repository(Path(directory, "repository"), signer)
        try:
            ours = build(Path(directory, "ours"), scenario, repository, signer, release)
            theirs = Host(shutil.copytree(ours.root, Path(directory, "theirs")), version=None)
            old_uuids = {partition["uuid"] for partition in ours.disk.partitions()} if ours.disk.path.exists() else ()
            start = end_state(ours, old_uuids)
            verb, *version = scenario["command"]
            systemd = {"keyring": signer.keyring, "release": release, "check": False}
            if verb == "update" and scenario["fetched_by"] == "us":
                run_ours(theirs, "acquire", *version)
            if verb == "update" and scenario["fetched_by"] == "systemd" and release >= 260:
                sysupdate(ours, "acquire", *version, **systemd)
            before = end_state(ours, old_uuids)
            result = run_ours(ours, verb, *version)
            process = sysupdate(theirs, verb, *version, **systemd)
        finally:
            repository.close()
        our_end, their_end = end_state(ours, old_uuids), end_state(theirs, old_uuids)
        is_bare = not any(one["installed"] for one in scenario["transfers"] if one["general"].get("Features") != "off")
        # To systemd it is no error that there is nothing to install on a host that has nothing.
        finds_nothing = is_bare and not version and their_end == start and result is None
        assert finds_nothing or (result is None) == (process.returncode != 0), process.stderr
        if result is None:
            # systemd may have evicted versions before it failed.
            assert our_end == before
            return
        assert without_extras(our_end, their_end, start, scenario) == their_end, process.stderr
        if ours.disk.path.exists():
            ours.disk.assert_sound()


def without_extras(our_end, their_end, start, scenario):
    """Unlike systemd, we set each symlink and clear away features that are off even where nothing is installed."""
    state = {name: value for name, value in our_end.items() if name in their_end or "/current." not in name}
    if their_end == start and scenario["command"] != ("vacuum",):
        off = [transfer["name"] for transfer in scenario["transfers"] if transfer["general"].get("Features") == "off"]
        state.update({name: value for name, value in start.items() if os.path.basename(name)[0] in off})
    return state
