import json

import pytest

from support.ansible import check_apply_twice
from support.boot import EFI_VARIABLES, LOADER_VENDOR, unified_kernel, variables
from support.engine import boot, refused
from support.fleet import kernels, make_bootable, reboot
from support.systemd import run_systemd


@pytest.fixture
def host(host):
    for name in ("foobarOS_1.efi", "foobarOS_2+3-0.efi"):
        host.write(f"/efi/EFI/Linux/{name}", "kernel")
    return make_bootable(host)


def test_the_module_as_check_apply_check_apply(host):
    result = check_apply_twice("sysupdate_boot", host.snapshot, root=host.root, state="bad", version="2")
    assert result["next_entry"] == "foobarOS_1.efi"


@pytest.mark.parametrize(
    ("options", "names", "expected_variables", "next_version"),
    [
        ({"state": "good", "version": 2}, ["foobarOS_1.efi", "foobarOS_2.efi"], {}, "2"),
        ({"state": "bad", "version": "2"}, ["foobarOS_1.efi", "foobarOS_2+0-0.efi"], {}, "1"),
        ({"state": "trial", "tries": 2}, ["foobarOS_1+2-0.efi", "foobarOS_2+3-0.efi"], {}, "2"),
        ({"state": "default", "version": "1"}, None, {"LoaderEntryDefault": "foobarOS_1.efi"}, "1"),
        ({"state": "next", "entry": "foobaros_1.efi"}, None, {"LoaderEntryOneShot": "foobarOS_1.efi"}, "1"),
    ],
)
def test_each_state(host, options, names, expected_variables, next_version):
    before = kernels(host)
    untouched = host.snapshot()
    planned = boot(host, check_mode=True, **options)
    assert host.snapshot() == untouched
    result = boot(host, **options)
    assert result == planned and result["changed"] and not boot(host, **options)["changed"]
    assert kernels(host) == (names or before)
    assert variables(host) == expected_variables
    assert result["next_entry"] == f"foobarOS_{next_version}.efi"
    assert reboot(host) == next_version


def test_a_counted_entry_is_found_beside_a_longer_version_and_after_its_counter_changes(host):
    host.write("/efi/EFI/Linux/foobarOS_2.1.efi", "kernel")
    boot(host, state="default", version="2")
    assert [reboot(host), reboot(host)] == ["2", "2"]
    assert boot(host, state="automatic")["next_entry"] == "foobarOS_2.1.efi"
    assert variables(host) == {}


def test_a_bad_entry_is_no_longer_asked_for(host):
    boot(host, state="default", version="2")
    boot(host, state="bad", version="2")
    assert reboot(host) == "1"


def test_without_efi_variables_the_default_goes_into_loader_conf(host):
    host.path(EFI_VARIABLES).rmdir()
    conf = host.write("/efi/loader/loader.conf", "\ufeff# menu\r\ntimeout 3\r\ndefault other*\r\n")
    assert boot(host, state="default", version="1")["default_entry"] == "foobarOS_1.efi"
    assert conf.read_text() == "# menu\ntimeout 3\ndefault foobarOS_1.efi\n"
    refused(host, "no_efi_variables", call=boot, state="next", version="1")


def test_refusals_change_nothing(host):
    host.write("/efi/EFI/Linux/foobarOS_2.efi", "another kernel")
    assert "Quote it" in refused(host, "invalid_option", call=boot, state="good", version=1.10)
    assert "foobarOS_1.efi" in refused(host, "no_boot_entry", call=boot, state="bad", version="7")
    for options in ({"version": "2"}, {"entry": "foobarOS_2+3-0.efi"}):
        refused(host, "ambiguous_boot_entry", call=boot, state="good", **options)


def test_the_menu_is_the_one_that_bootctl_reads(host, mount):
    mount("-t", "tmpfs", "tmpfs", host.path("/efi"))
    for name, version in (("a+0-3.efi", "11"), ("b+2-1.efi", "10"), ("c.efi", "9"), ("d+1.efi", "10~rc1")):
        host.write(f"/efi/EFI/Linux/{name}", unified_kernel(f"ID=foobar\nIMAGE_ID=foobarOS\nIMAGE_VERSION={version}\n"))
    host.write("/efi/vmlinuz")
    host.write("/efi/loader/entries/old-5+3.conf", "title Old\nversion 5\nlinux /vmlinuz\n")
    host.write("/efi/loader/entries/old-10.conf", "title Old\nlinux /vmlinuz\n")
    host.write("/efi/loader/entries/keyed.conf", "sort-key alpha\nversion 3\nlinux /vmlinuz\n")
    host.write(f"{EFI_VARIABLES}/LoaderEntrySelected-{LOADER_VENDOR}", b"\6\0\0\0" + "b+3-0.efi\0".encode("utf-16-le"))
    boot(host, state="bad", version="5")
    result = boot(host, state="good", version="10~rc1")
    assert result["booted_entry"] == "b.efi"

    listing = run_systemd(
        "bootctl", f"--esp-path={host.path('/efi')}", "--no-variables", "--json=short", "list",
        share=host.root, env={"SYSTEMD_RELAX_ESP_CHECKS": "1"},
    )  # fmt: skip
    theirs = [(entry["id"], entry.get("version"), entry.get("triesLeft")) for entry in json.loads(listing.stdout)]
    assert [(entry["id"], entry["version"], entry["tries_left"]) for entry in result["entries"]] == theirs
