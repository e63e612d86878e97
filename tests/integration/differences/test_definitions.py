"""The tables Versions and names, and Definitions."""

import pytest

from support.engine import define_file, define_slots
from support.host import GENERIC_TYPE, ROOT_TYPE

DATA = b"some content"


@pytest.fixture
def offer(repository):
    return lambda *names: repository.publish(dict.fromkeys(names, DATA))


def install(host, *versions):
    for version in versions:
        host.write(f"/srv/a_{version}.raw", DATA)


def define_local(host, pattern):
    source = {"Type": "regular-file", "Path": "/media", "MatchPattern": pattern}
    host.define("a", source=source, target={"Type": "regular-file", "Path": "/srv", "MatchPattern": "a_@v.raw"})


def append(file, text):
    file.write_text(file.read_text() + text)


def test_a_name_that_goes_on_after_the_pattern(host, repository, offer, tool):
    define_file(host, repository.url)
    offer("a_2.raw", "a_3.raw.caibx")
    tool.update()
    tool.expects(host.names("/srv"), ["a_3.raw"], ["a_2.raw"], ["a_2.raw"])


@pytest.mark.parametrize("character", "~^,")
def test_characters_in_a_version(host, repository, offer, tool, character):
    define_file(host, repository.url)
    offer("a_2.raw", f"a_3{character}1.raw")
    tool.update()
    tool.expects(host.names("/srv") != ["a_2.raw"], character == ",", character != ",", True)


@pytest.mark.parametrize(("pattern", "path"), [("a_@v/x.raw", "a_2/x.raw"), ("**/a_@v.raw", "x/a_2.raw")])
def test_patterns_with_directories(host, tool, pattern, path):
    define_local(host, pattern)
    host.write(f"/media/{path}", DATA)
    tool.expects((tool.update(), host.names("/srv")), (False, []), *[(True, ["a_2.raw"])] * 2)


def test_two_patterns_in_one_place(host, repository, offer, tool):
    for name, pattern in (("50-a", "os_@v"), ("60-b", "os_@v_verity")):
        define_file(host, repository.url, name, pattern=pattern, InstancesMax=2)
    offer("os_3", "os_3_verity")
    names = [host.write(f"/srv/os_{version}{suffix}").name for version in "23" for suffix in ("", "_verity")]
    tool.update(verb="vacuum")
    tool.expects(host.names("/srv") == names, False, False, True)


def test_another_spelling_of_a_version(host, repository, offer, tool):
    define_file(host, repository.url, transfer={"ProtectVersion": "1.01"}, InstancesMax=2)
    offer("a_1.1.raw")
    is_found = tool.update("1.01")
    install(host, "1.1", "2", "3")
    tool.update(verb="vacuum")
    tool.expects((is_found, "a_1.1.raw" in host.names("/srv")), (False, False), (False, False), (True, True))


def test_a_hash_in_the_name_of_a_local_file(host, tool):
    define_local(host, "a_@v_@h.raw")
    host.write(f"/media/a_2_{'0' * 64}.raw", DATA)
    tool.expects(tool.update(), True, True, False)


@pytest.mark.parametrize(
    ("lines", "outcomes"),
    [("ProtectVersion=5 6", (False, False, True)), ("ProtectVersion=5\nProtectVersion=", (True, False, False))],
)
def test_protect_version(host, repository, offer, tool, lines, outcomes):
    append(define_file(host, repository.url, InstancesMax=2), f"[Transfer]\n{lines}\n")
    offer("a_8.raw")
    install(host, "5", "6", "7", "8")
    assert tool.update(verb="vacuum")
    tool.expects("a_5.raw" in host.names("/srv"), *outcomes)


def test_a_specifier_in_min_version(host, repository, offer, tool):
    define_file(host, repository.url, transfer={"MinVersion": "%A"})
    offer("a_0.raw")
    tool.expects(tool.update("0"), True, False, False)


def test_no_partition_type(host, repository, offer, tool):
    file = define_slots(host, repository.url)
    file.write_text(file.read_text().replace("MatchPartitionType=linux-generic\n", ""))
    host.disk.create([("_empty", ROOT_TYPE, 1)] * 2)
    offer("os_2.raw")
    tool.expects(tool.update(), True, False, False)


@pytest.mark.parametrize(
    ("flags", "outcomes"),
    [
        ("ff000000000000", [(True, False), (True, True), (True, True)]),
        # As a decimal number it has bits below 48.
        ("1000000000000000", [(False, False), (True, True), (True, True)]),
        ("0x8", [(False, False)] * 2 + [(True, True)]),
    ],
)
def test_partition_flags(host, repository, offer, tool, flags, outcomes):
    define_slots(host, repository.url, PartitionFlags=flags)
    host.disk.create([("_empty", GENERIC_TYPE, 1)] * 2)
    offer("os_2.raw")
    succeeded = tool.update()
    # sfdisk shows no bit that has no name, so the entries are read from the disk.
    entries = host.disk.path.read_bytes()[1024:1280]
    tool.expects((succeeded, any(entries[48:56] + entries[176:184])), *outcomes)


@pytest.mark.parametrize("line", ["ProtectVersoin=1", "Verify=maybe", "no assignment"])
def test_a_bad_line(host, repository, offer, tool, line):
    append(define_file(host, repository.url), f"[Transfer]\n{line}\n")
    offer("a_2.raw")
    tool.expects(tool.update(), True, True, False)


def test_a_misspelt_name_of_a_definition(host, repository, offer, tool):
    define_file(host, repository.url)
    file = define_file(host, repository.url, "60-b", pattern="b_@v.raw")
    file.rename(file.with_suffix(".tranfser"))
    offer("a_2.raw", "b_2.raw")
    tool.expects((tool.update(), "tranfser" in tool.said), (True, False), (True, False), (False, True))


def test_a_feature_that_has_no_file(host, repository, offer, tool):
    define_file(host, repository.url, transfer={"Features": "gone"})
    define_file(host, repository.url, "60-b", pattern="b_@v.raw")
    install(host, "1")
    offer("a_2.raw", "b_2.raw")
    assert tool.update()
    tool.expects(host.names("/srv"), ["b_2.raw"], ["b_2.raw"], ["a_1.raw", "b_2.raw"])


def test_utf_16(host, repository, offer, tool):
    file = define_file(host, repository.url)
    file.write_bytes(file.read_text().encode("utf-16"))
    offer("a_2.raw")
    tool.expects(tool.update(), False, False, True)


def test_an_unreadable_target_of_a_transfer_that_is_off(host, repository, offer, tool):
    define_file(host, repository.url)
    define_slots(host, repository.url, transfer={"Features": "off"})
    host.write("/etc/sysupdate.d/off.feature", "[Feature]\n")
    offer("a_2.raw")
    tool.expects(tool.update(), False, False, True)


def test_every_transfer_is_off(host, repository, offer, tool):
    define_file(host, repository.url, transfer={"Features": "off"})
    host.write("/etc/sysupdate.d/off.feature", "[Feature]\n")
    offer("a_2.raw")
    install(host, "2")
    tool.expects((tool.update(), host.names("/srv")), *[(False, ["a_2.raw"])] * 2, (True, []))


def test_the_keyring_of_another_root(host, repository, offer, tool):
    define_file(host, repository.url)
    offer("a_2.raw")
    tool.keyring = ""
    tool.expects(tool.update(), False, False, True)


def test_the_disk_of_another_root(host, repository, offer, tool):
    """The root here is on no partition, so the collection gets only as far as looking for one."""
    define_slots(host, repository.url, Path="auto")
    offer("os_2.raw")
    assert not tool.update()
    tool.expects("--root=" in tool.said, True, True, False)


def test_nothing_to_install_on_a_host_that_has_nothing(host, repository, offer, tool):
    define_file(host, repository.url)
    offer("b_2.raw")
    tool.expects(tool.update(), True, True, False)
