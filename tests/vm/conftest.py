import pytest

from support.repository import Repository
from support.vm_guest import Guest
from support.vm_image import INSTALLED, build_releases


@pytest.fixture(scope="session")
def releases():
    return build_releases()


@pytest.fixture(scope="session")
def bench_repository(tmp_path_factory, signer, releases):
    repository = Repository(tmp_path_factory.mktemp("repository"), signer)
    repository.publish({name: content for release in releases.values() for name, content in release.files().items()})
    yield repository
    repository.close()


def _booted_guest(tmp_path_factory, releases, bench_repository):
    guest = Guest(tmp_path_factory.mktemp("guest"), releases[INSTALLED], bench_repository)
    try:
        guest.power_on()
        yield guest
    finally:
        guest.power_off()


# A new machine on version 1: one for each test, or one for all the tests of a file.
guest = pytest.fixture(_booted_guest, name="guest")
shared_guest = pytest.fixture(_booted_guest, name="shared_guest", scope="module")
