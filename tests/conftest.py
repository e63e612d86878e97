import ctypes
import os
import shutil
import tempfile

import pytest
from hypothesis import HealthCheck, settings

from support.host import Host
from support.repository import Repository, Signer
from support.tools import require_root, run

pytest_plugins = ["support.download_fixtures"]

CLONE_NEWNS = 0x20000

settings.register_profile("quick", derandomize=True, database=None, deadline=None, suppress_health_check=HealthCheck)
settings.register_profile("long", settings.get_profile("quick"), max_examples=5000)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))

# Each test process gets a mount namespace of its own, so no mount ever shows on the machine.
if os.geteuid() == 0:
    if ctypes.CDLL(None).unshare(CLONE_NEWNS) != 0:
        raise RuntimeError("as root the tests need a private mount namespace, and none could be made")
    run("mount", "--make-rprivate", "/")


def pytest_configure(config):
    """All workers share the archives of modules. They are of today's code, so they last for one session."""
    if not hasattr(config, "workerinput"):
        archives = os.environ["ARCHIVE_CACHE"] = tempfile.mkdtemp(prefix="archives-")
        config.add_cleanup(lambda: shutil.rmtree(archives, ignore_errors=True))


@pytest.fixture(scope="session")
def signer():
    signer = Signer()
    yield signer
    signer.close()


@pytest.fixture
def repository(tmp_path, signer):
    repository = Repository(tmp_path / "repository", signer)
    yield repository
    repository.close()


@pytest.fixture
def host(tmp_path, signer):
    return Host(tmp_path / "host", keyring=signer.keyring)


@pytest.fixture
def mount():
    """Call it as mount(8), with the mount point last. All is unmounted after the test."""
    require_root()
    points = []

    def mount(*arguments):
        os.makedirs(arguments[-1], exist_ok=True)
        run("mount", *arguments)
        points.append(arguments[-1])
        return arguments[-1]

    yield mount
    for point in reversed(points):
        run("umount", "--lazy", point, check=False)
