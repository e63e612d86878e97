"""grub-editenv judges the reader and the writer, on seeded environments."""

import random

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._formats.boot import grubenv
from support.tools import THOROUGH, require, run

NAMES = ("saved_entry", "next_entry", "kernelopts", "a", "saved_entry2", "boot_success")


def value_for(chance):
    return "".join(chance.choices("os_12 =#\\\né", k=chance.choice((0, 1, 4, 5, 9, 30, 140))))


def block_of(text):
    return (grubenv.SIGNATURE + text).ljust(1024, b"#")


def states(block, name, value):
    for offset, sector in grubenv.sector_writes(block, name, value, "grubenv"):
        assert offset % 512 == 0 and len(sector) == 512
        yield (block := block[:offset] + sector + block[offset + 512 :])


@pytest.mark.parametrize("seed", range(300 if THOROUGH else 10))
def test_grub_editenv_and_we_take_turns_and_the_power_may_fail_after_any_sector(tmp_path, seed):
    require("grub-editenv")
    chance, path, scratch = random.Random(seed), tmp_path / "grubenv", tmp_path / "cut"
    expected = {"saved_entry": "os_1", "long": "x" * chance.randrange(330, 420)}
    run("grub-editenv", path, "set", *map("=".join, chance.sample(sorted(expected.items()), 2)))
    for _ in range(12):
        name, value = chance.choice(NAMES), None if chance.random() < 0.25 else value_for(chance)
        is_theirs = chance.random() < 0.4
        value = value if is_theirs or not value else value.replace("\\", "/").replace("\n", "n")
        wanted = {key: one for key, one in {**expected, name: value}.items() if one is not None}
        if is_theirs:
            action = ("unset", name) if value is None else ("set", f"{name}={value}")
            expected = expected if run("grub-editenv", path, *action, check=False).returncode else wanted
        else:
            try:
                cuts = list(states(path.read_bytes(), name, value))
            except FleetError as error:
                assert error.code == "no_space"
                continue
            for block in cuts:
                found = grubenv.parse_grubenv(block, "cut")
                assert found in (expected, wanted)
                # GRUB must still be able to write it, and must see each variable as we do.
                scratch.write_bytes(block)
                run("grub-editenv", scratch, "set", "z=")
                listing = f"\n{run('grub-editenv', scratch, 'list').stdout}"
                assert all(f"\n{key}={one}\n" in listing for key, one in found.items())
                path.write_bytes(block)
            if cuts:
                assert sorted(listing) == sorted("\nz=\n" + "".join(f"{key}={one}\n" for key, one in wanted.items()))
            expected = wanted
        assert grubenv.parse_grubenv(path.read_bytes(), "grubenv") == expected


@pytest.mark.parametrize("filler", range(440, 500))
def test_years_of_trials_across_a_sector_boundary_use_up_no_room(filler):
    block = block_of(b"a=%s\nsaved_entry=os_1\nb=%s\n" % (b"x" * filler, b"y" * (880 - filler)))
    for number in (*range(2, 13), *range(95, 105)):
        for name, value in (("next_entry", f"os_{number}"), ("next_entry", None), ("saved_entry", f"os_{number}")):
            before = grubenv.parse_grubenv(block, "grubenv")
            after = {key: one for key, one in {**before, name: value}.items() if one}
            cuts = list(states(block, name, value))
            assert all(grubenv.parse_grubenv(cut, "cut") in (before, after) for cut in cuts)
            block = cuts[-1]
            assert grubenv.parse_grubenv(block, "grubenv") == after


def test_a_value_that_needs_a_backslash_is_not_written():
    with pytest.raises(FleetError, match="safely"):
        grubenv.sector_writes(block_of(b""), "saved_entry", "a\nb", "grubenv")


def test_a_name_that_is_there_twice_ends_up_there_once():
    *_, block = states(block_of(b"next_entry=a\nb=1\nnext_entry=c\n"), "next_entry", None)
    assert grubenv.parse_grubenv(block, "grubenv") == {"b": "1"}


@pytest.mark.parametrize(
    ("block", "cause"),
    [
        (b"", "does not start"),
        (bytes(1024), "does not start"),
        (block_of(b"a=1\n").replace(b"\n", b"\r\n"), "does not start"),
        (block_of(b"a=1\n\nb=2\n"), "grubenv:3"),
        (block_of(b"a=1"), "grubenv:2"),
        (block_of(b"a=1\n")[:512] + bytes(512), "grubenv:3"),
    ],
)
def test_damage_is_named(block, cause):
    with pytest.raises(FleetError, match=cause):
        grubenv.parse_grubenv(block, "grubenv")
