import pytest

from support.vm.guest import Guest
from support.vm.images import NO_PYTHON, SECURE, STABLE

pytest.register_assert_rewrite("support.vm.rollouts")


def _resumed(tmp_path_factory, image):
    guest = Guest(tmp_path_factory.mktemp("guest"), image)
    try:
        guest.resume_first_boot()
        yield guest
    finally:
        guest.close()


@pytest.fixture
def guest(tmp_path_factory):
    """A new machine that runs version 1, with an empty repository."""
    yield from _resumed(tmp_path_factory, STABLE)


@pytest.fixture(scope="module")
def shared_guest(tmp_path_factory):
    """The same, for all the tests of a file."""
    yield from _resumed(tmp_path_factory, STABLE)


@pytest.fixture
def secure_guest(tmp_path_factory):
    """Debian testing with Secure Boot, a TPM and an encrypted root. Ansible logs in as a user and becomes root."""
    yield from _resumed(tmp_path_factory, SECURE)


@pytest.fixture(scope="module")
def bare_guest(tmp_path_factory):
    """Debian 13 with no Python and no gpg, for all the tests of a file."""
    yield from _resumed(tmp_path_factory, NO_PYTHON)
