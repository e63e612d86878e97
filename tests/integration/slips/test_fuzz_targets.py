"""`make fuzz` is outside CI, so this keeps its targets in step with the parsers."""

import contextlib
import random

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from fuzz.run import mutated
from fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_takes_its_seeds_and_refuses_some_damage(name):
    target, chance = TARGETS[name], random.Random(1)
    seeds = target.seeds()
    for seed in seeds:
        target.parse(seed)
    # The boot loader refuses nothing, and its files are read as it reads them.
    with contextlib.nullcontext() if name == "boot-entries" else pytest.raises(FleetError):
        for _ in range(500):
            target.parse(bytes(mutated(chance.choice(seeds), target, seeds, chance)))
