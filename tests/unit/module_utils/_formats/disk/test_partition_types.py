from uuid import UUID

from ansible_collections.imagefleet.linux.plugins.module_utils._formats.disk.partition_types import (
    partition_type,
    unfinished_type,
)
from ansible_collections.imagefleet.linux.plugins.module_utils._system.machine import native_architecture
from support.systemd import run_systemd


def test_every_name_that_systemd_knows():
    known = dict(line.split() for line in run_systemd("systemd-id128", "show", "--no-legend").stdout.splitlines())
    assert len(known) > 200
    assert {name: partition_type(name, native_architecture()) for name in known} == {
        name: UUID(text) for name, text in known.items()
    }


def test_the_unfinished_types_of_later_systemd():
    root = partition_type("root", "x86-64")
    assert str(unfinished_type(root, "partial")) == "7a01d3c6-92ac-43e9-bd77-5726b602ad9d"
    assert str(unfinished_type(root, "pending")) == "64362e66-88a7-463b-b325-7af60c81be06"
