import pytest

from support.fleet import Fleet


@pytest.fixture
def fleet(tmp_path, repository):
    fleet = Fleet(tmp_path, repository)
    fleet.publish("2")
    return fleet
