"""Extensions on a running system whose kernel has dm-verity. The tests share one machine and run in order."""

import json
import time

import pytest

from support.extensions import VerityKey, add_verity, make_image, make_verity_gpt

SIGNED_ONLY = "root=signed+absent:usr=signed+absent"
SIGNED = ["flipped", "signed", "signed-beside", "signed-usr"]
UNSIGNED = ["beside", "plain", "stranger", "unsigned"]
CANARY = b"this is the block that gets a flipped bit. " * 400


@pytest.fixture(scope="module")
def machine(shared_guest, tmp_path_factory):
    keys, images = tmp_path_factory.mktemp("keys"), tmp_path_factory.mktemp("images")
    trusted, stranger = VerityKey(keys, "trusted"), VerityKey(keys, "stranger")
    make_image(images / "plain.raw", "plain")
    make_verity_gpt(images / "unsigned.raw", "unsigned")
    make_verity_gpt(images / "signed.raw", "signed", key=trusted)
    make_verity_gpt(images / "signed-usr.raw", "signed-usr", key=trusted, designator="usr")
    make_verity_gpt(images / "stranger.raw", "stranger", key=stranger)
    add_verity(make_image(images / "beside.raw", "beside"))
    root_hash = add_verity(make_image(images / "signed-beside.raw", "signed-beside"))
    (images / "signed-beside.roothash.p7s").write_bytes(trusted.sign(root_hash))

    flipped = make_verity_gpt(images / "flipped.raw", "flipped", key=trusted, files={"usr/share/flipped": CANARY})
    content = bytearray(flipped.read_bytes())
    content[content.index(CANARY[:8192]) + 5000] ^= 1
    flipped.write_bytes(content)

    shared_guest.run("ln -s /usr/libexec/veritysetup /run/veritysetup")
    shared_guest.put(trusted.certificate, "/etc/verity.d/trusted.crt")
    for path in images.iterdir():
        shared_guest.put(path, f"/var/lib/extensions/{path.name}")
    return shared_guest


def served(machine):
    """The extensions whose file can be read in full."""
    script = f"cd /usr/share; for x in {' '.join(sorted(SIGNED + UNSIGNED))}; do cat $x >/dev/null && echo $x; done; :"
    return machine.output(script).split()


def assert_devices(machine, *, verity, loop):
    """An overlay lives while a program has a file of it open: udevd a module index, and Ansible its sshd."""
    machine.run("systemctl restart systemd-udevd")
    machine.disconnect()
    deadline = time.monotonic() + 150
    while machine.output("dmsetup ls | grep -c imagefleet; losetup -ln | wc -l").split() != [str(verity), str(loop)]:
        assert time.monotonic() < deadline, machine.output("dmsetup ls; losetup -l")
        time.sleep(3)


def test_good_images_merge_and_a_flipped_bit_is_not_served(machine):
    result = machine.module("sysext_merge")
    assert result["extensions"] == sorted(SIGNED + UNSIGNED), result
    assert ["stranger.raw" in warning for warning in result["warnings"]] == [True]
    assert served(machine) == sorted({*SIGNED, *UNSIGNED} - {"flipped"})
    assert "Input/output error" in machine.run("cat /usr/share/flipped >/dev/null", check=False).stderr
    assert_devices(machine, verity=7, loop=15)
    status = json.loads(machine.output("systemd-sysext status --json=short"))
    assert {row["hierarchy"]: row["extensions"] for row in status}["/usr"] == result["extensions"]


def test_without_the_demanded_signature_nothing_is_served(machine):
    result = machine.module("sysext_merge", image_policy=SIGNED_ONLY)
    assert result["extensions"] == SIGNED and [each["name"] for each in result["skipped_extensions"]] == UNSIGNED
    assert served(machine) == SIGNED[1:]
    assert_devices(machine, verity=4, loop=8)


def test_systemds_own_veritysetup_gives_the_same_result(machine):
    machine.run("rm /run/veritysetup && ! test -x /usr/sbin/veritysetup")
    result = machine.module("sysext_merge", state="refreshed")
    assert result["extensions"] == SIGNED and served(machine) == SIGNED[1:], result


def test_no_device_outlives_an_unmerge(machine):
    assert machine.module("sysext_merge", state="unmerged")["changed"]
    assert served(machine) == []
    assert_devices(machine, verity=0, loop=0)


def test_systemd_trusts_the_same_images(machine):
    machine.run("cd /var/lib/extensions && mkdir ../all && mv * ../all")
    for name, trusted in (("signed", True), ("signed-usr", True), ("stranger", False), ("plain", False)):
        script = f"""ln -s ../all/{name}.raw /var/lib/extensions; systemd-sysext merge --image-policy={SIGNED_ONLY}
            cat /usr/share/{name}; systemd-sysext unmerge; rm /var/lib/extensions/*"""
        assert (machine.output(script) == name) == trusted


def test_the_role_reloads_restarts_and_sets_up_the_boot_services(machine, tmp_path):
    def image(version):
        unit = f"[Service]\nEnvironment=VERSION={version}\nExecStart=/usr/bin/sleep infinity\n"
        release = "ID=_any\nEXTENSION_RELOAD_MANAGER=1\n"
        files = {"usr/lib/systemd/system/tool.service": unit}
        path = make_image(tmp_path / f"tool-{version}.raw", "tool", release=release, files=files)
        return {"name": "tool", "src": path, "restart_units": ["tool.service"]}

    def configure(tool):
        images = [tool, {"name": "on", "kind": "confext"}, {"name": "off", "kind": "confext", "state": "masked"}]
        play = [{"hosts": "all", "gather_facts": False, "roles": ["imagefleet.linux.sysext"]}]
        process = machine.playbook(play, sysext_images=images, sysext_mutable="ephemeral")
        return sum(counters["changed"] for counters in process.recap.values())

    def running_version():
        return machine.output("grep -az ^VERSION= /proc/$(systemctl show -P MainPID tool)/environ").strip("\0")

    for name in ("on", "off"):
        machine.put(make_image(tmp_path / f"{name}.raw", name, kind="confext"), f"/var/lib/confexts/{name}.raw")
    assert configure(image(1)) and running_version() == "VERSION=1"
    newer = image(2)
    assert configure(newer) and running_version() == "VERSION=2"

    machine.reboot()
    assert machine.output("systemctl is-active systemd-sysext systemd-confext").split() == ["active"] * 2
    machine.run("touch /usr/writable && test -e /etc/on && ! test -e /etc/off")
    assert not configure(newer)

    assert configure({**newer, "state": "absent"})
    assert machine.run("systemctl is-active tool", check=False).stdout.strip() == "inactive"


def test_an_extension_can_ask_for_a_reload(machine, tmp_path):
    files = {"usr/lib/systemd/system/asking.service": "[Service]\nExecStart=/usr/bin/true\n"}
    image = make_image(tmp_path / "asking.raw", "asking", release="ID=_any\nEXTENSION_RELOAD_MANAGER=1\n", files=files)
    machine.put(image, "/var/lib/extensions/asking.raw")
    assert not machine.module("sysext_merge", reload=False)["reloaded"]
    assert machine.module("sysext_merge", state="refreshed")["reloaded"]
    assert machine.module("sysext_merge", state="unmerged")["reloaded"]


def test_the_units_that_an_extension_names_are_restarted_until_that_succeeds(machine, tmp_path):
    unit = "[Service]\nExecStartPre=/usr/bin/test -e /run/may-start\nExecStart=/usr/bin/sleep infinity\n"
    files = {"usr/lib/systemd/system/named.service": unit}
    image = make_image(
        tmp_path / "named.raw", "named", release="ID=_any\nEXTENSION_RESTART_UNITS=named.service\n", files=files
    )
    machine.put(image, "/var/lib/extensions/named.raw")
    assert any("named.service" in warning for warning in machine.module("sysext_merge")["warnings"])

    machine.run("touch /run/may-start")
    assert machine.module("sysext_merge")["changed"]
    assert machine.output("systemctl is-active named") == "active"
    assert not machine.module("sysext_merge")["changed"]

    machine.module("sysext_merge", state="unmerged")
    assert machine.run("systemctl is-active named", check=False).stdout.strip() == "inactive"
