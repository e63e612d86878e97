"""Real bootctl judges the model of the boot menu on seeded boot partitions."""

import random

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._formats.boot.order import listed_choice
from ansible_collections.imagefleet.linux.plugins.module_utils._system.boot.menu_files import read_menu
from support.boot import LOADERS, bootctl_lists, set_variables, unified_kernel
from support.engine import boot, machine_of
from support.host import Host
from support.systemd import RELEASES
from support.tools import sample

SEEDS = sample(range(500), one_in=5)
VERSIONS = ["1", "2", "9", "10", "1.1", "1.10", "2~rc1", "2026.01", "3-1", "v4"]
# bootctl passes over a file with a tilde in its name, though systemd-boot starts it.
NAMEABLE = [version for version in VERSIONS if "~" not in version]
COUNTERS = ["", "", "", "+3", "+0", "+3-0", "+0-3", "+1-2", "+03-00", "+00", "+10-1", "+x", "+1-", "+2-1-1", "+1+2"]
PROFILES = [(), (), ("main",), ("main", "live"), ("", "ipe", ""), ("main", "Factory-Reset", "ipe")]


def make_entries(host, rng):
    """Returns the IDs that they may be asked for by."""
    names = []
    stems = [
        f"{image}{joint}{version}"
        for image, joint in (("os", "_"), ("Vendor", "_"), ("b", "-"))
        for version in NAMEABLE
    ]
    for stem in rng.sample(stems, rng.randint(1, 6)):
        partition, counter = rng.choice(["/efi", "/efi", "/boot"]), rng.choice(COUNTERS)
        version, key = (
            rng.choice([stem.lstrip("osVendrb")[1:], rng.choice(VERSIONS), None]),
            rng.choice(["a", "a", "B", None]),
        )
        if rng.random() < 0.6:
            fields = {"NAME": "Some OS", rng.choice(["ID", "IMAGE_ID"]): key}
            fields[rng.choice(["IMAGE_VERSION", "VERSION", "VERSION_ID", "BUILD_ID"])] = version
            release = "".join(f'{name}="{value}"\n' for name, value in fields.items() if value)
            profiles, suffix = rng.choice(PROFILES), rng.choice([".efi", ".efi", ".EFI"])
            host.write(f"{partition}/EFI/Linux/{stem}{counter}{suffix}", unified_kernel(release, "quiet", profiles))
            names += [stem + suffix, *(f"{stem}{suffix}@{name or number}" for number, name in enumerate(profiles))]
        else:
            settings = {
                "linux": "/vmlinuz",
                "version": version,
                "sort-key": key,
                "machine-id": rng.choice([None, "a" * 32, "b" * 32]),
            }
            text = "".join(f"{name} {value}\n" for name, value in settings.items() if value)
            host.write(f"{partition}/loader/entries/{stem}{counter}.conf", text)
            host.write(f"{partition}/vmlinuz")
            names.append(f"{stem}.conf")
    return names


def make_host(root, seed, release):
    rng, host = random.Random(seed), Host(root)
    names = make_entries(host, rng)

    def pattern(chance):
        name = rng.choice(names)
        forms = [name, name, name.upper(), f"{name[:3]}*", f"?{name[1:]}", name.partition(".")[0], "*@ipe", "*.conf"]
        return rng.choice([*forms, f"[a-p]{name[1:]}", "@saved", "gone.efi"]) if rng.random() < chance else None

    settings = {"timeout": "3", "default": pattern(0.4), "preferred": pattern(0.15)}
    host.write("/efi/loader/loader.conf", "".join(f"{key} {value}\n" for key, value in settings.items() if value))
    last = rng.choice(names)
    set_variables(
        host,
        LoaderInfo=LOADERS[release],
        LoaderEntryDefault=pattern(0.4),
        LoaderEntryPreferred=pattern(0.15),
        LoaderEntryOneShot=pattern(0.15),
        LoaderEntrySelected=last,
        LoaderEntryLastBooted=last,
    )
    return host


def loader_may_differ(menu):
    """The cases of docs/boot.md, in which systemd-boot does not do what bootctl says."""
    choices = menu.choices
    counted = [entry for entry in menu.entries if entry.name.counter]
    preferring = choices.preferred or choices.configured_preferred
    return (
        any(entry.has_profiles and not menu.can_count(entry) for entry in counted)
        or any(entry.id != entry.id.lower() for entry in menu.entries)
        or (
            any(vars(choices).values()) and any(entry.profile.id and not entry.profile.number for entry in menu.entries)
        )
        or (preferring and any(entry.name.tries_left == 0 for entry in counted))
        or (choices.configured_preferred and choices.default)
    )


@pytest.mark.parametrize("release", RELEASES)
def test_order_default_ids_and_paths_are_those_of_bootctl(tmp_path, release):
    hosts = [make_host(tmp_path / str(seed), seed, release) for seed in SEEDS]
    undisputed = 0
    for host, theirs in zip(hosts, bootctl_lists(hosts, release), strict=True):
        machine = machine_of(host)
        ours = boot(host, check_mode=True)
        assert [(one["id"], str(host.path(one["path"])), one["tries_left"]) for one in ours["entries"]] == [
            (one["id"], one["path"], one.get("triesLeft")) for one in theirs
        ], host.root
        default = next(one["id"] for one in theirs if one["isDefault"])
        menu = read_menu(machine)
        assert listed_choice(menu.entries, menu.loader, menu.choices, menu.selected).id == default, host.root
        if not loader_may_differ(menu):
            undisputed += 1
            assert ours["next_entry"] == default, host.root
    assert undisputed > len(SEEDS) // 10
