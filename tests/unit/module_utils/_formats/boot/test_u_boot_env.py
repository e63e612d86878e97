"""mkenvimage, fw_setenv and fw_printenv judge the reader and the writer, on seeded environments."""

import random

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._formats.boot.u_boot_env import copy_in_use, parse_config
from support.loaders import environment_image
from support.tools import THOROUGH, require, run

NAMES = ("saved_entry", "next_entry", "bootcmd", "a", "saved_entry2", "ethaddr2")


def value_for(chance):
    return "v" + "".join(chance.choices("os_12 =#;${}é", k=chance.choice((0, 4, 30, 300))))


@pytest.mark.parametrize("seed", range(300 if THOROUGH else 16))
def test_the_tools_and_we_take_turns(tmp_path, seed):
    require("mkenvimage", "fw_setenv")
    chance, config = random.Random(seed), tmp_path / "fw_env.config"
    paths, size = [tmp_path / "first", tmp_path / "second"][: 1 + seed % 2], chance.choice((0x1000, 0x4000))
    expected = {"keep": "1", **{name: value_for(chance) for name in chance.sample(NAMES, 3)}}
    options = ["-p", chance.choice((0, 255)), *(["-r"] if seed % 2 else [])]
    serial = chance.choice((0, 1, 252, 253, 254, 255))
    for age, path in enumerate(chance.sample(paths, len(paths))):
        image = bytearray(environment_image({"stale": "1"} if age else expected, *options, size=size))
        image[4] = (serial - age) % 256 if seed % 2 else image[4]
        path.write_bytes(image)
    config.write_text("".join(f"{path} 0 {size:#x}\n" for path in paths))
    for _ in range(8):
        name, value = chance.choice(NAMES), None if chance.random() < 0.3 else value_for(chance)
        copy = copy_in_use([path.read_bytes() for path in paths], "config")
        assert copy.variables == expected
        if chance.random() < 0.4:
            run("fw_setenv", "-c", config, name, *([value] if value else []))
        else:
            index, content = copy.changed({name: value}, "config")
            assert len(content) == size and (index != copy.index) == (len(paths) == 2)
            paths[index].write_bytes(content)
        expected = {key: one for key, one in {**expected, name: value}.items() if one}
        assert dict(line.split("=", 1) for line in run("fw_printenv", "-c", config).stdout.splitlines()) == expected


def test_a_big_endian_environment_stays_one():
    require("mkenvimage")
    _, content = copy_in_use([environment_image({"a": "1"}, "-b")], "config").changed({"b": "2"}, "config")
    assert content == environment_image({"a": "1", "b": "2"}, "-b")


def test_a_full_environment_is_not_cut_short():
    require("mkenvimage")
    copy = copy_in_use([environment_image({"a": "x" * 50}, size=64)], "config")
    with pytest.raises(FleetError, match="no room"):
        copy.changed({"next_entry": "os_2"}, "config")


@pytest.mark.parametrize(
    ("line", "offset", "size"),
    [
        ("/dev/a 0x3fe000 0x2000", 0x3FE000, 0x2000),
        ("# copy\r\n\t/dev/a\t4096\t4000  0x200 # note\r\n", 4096, 0x4000),
        ("/dev/a -0x2000 0X2000", -0x2000, 0x2000),
        ("/dev/a 010 20", 8, 0x20),
    ],
)
def test_numbers_are_read_as_the_tools_read_them(line, offset, size):
    assert [(place.offset, place.size) for place in parse_config(line, "config")] == [(offset, size)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# nothing\n", "0 copies"),
        ("/a 0 20\n/b 0 20\n/c 0 20\n", "3 copies"),
        ("/a 0 20\n/b 0 40\n", "different sizes"),
        ("\n/a 0\n", "config:2"),
        ("/a 0 16K\n", "config:1"),
        ("/a 0 0xffffffff\n", "config:1"),
        ("uboot:\n  size: 0x4000\n", "YAML"),
    ],
)
def test_a_wrong_config_is_named(text, cause):
    with pytest.raises(FleetError, match=cause):
        parse_config(text, "config")
