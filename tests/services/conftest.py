import os

import pytest

from support.fleet import Fleet
from support.services.cluster import Cluster
from support.services.daemons import SERVICES
from support.services.prometheus import Prometheus
from support.services.receiver import Receiver

os.environ["PATH"] += f"{os.pathsep}{SERVICES / 'kubernetes/bin'}"


@pytest.fixture(scope="session")
def running_cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture
def cluster(running_cluster):
    yield running_cluster
    running_cluster.clear()


@pytest.fixture(scope="session")
def running_prometheus(tmp_path_factory):
    with Prometheus(tmp_path_factory.mktemp("prometheus")) as prometheus:
        yield prometheus


@pytest.fixture
def prometheus(running_prometheus):
    running_prometheus.fire()
    return running_prometheus


@pytest.fixture
def receiver():
    with Receiver() as receiver:
        yield receiver


@pytest.fixture
def fleet(tmp_path, repository):
    fleet = Fleet(tmp_path, repository)
    fleet.timeout = 2000
    fleet.publish("2")
    return fleet
