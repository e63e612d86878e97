import pytest

from support.publishing import PATTERNS, Site
from support.repository import Signer


@pytest.fixture
def site(repository, signer):
    """The served repository, published with patterns."""
    site = Site(repository.path, signer, patterns=PATTERNS)
    site.url = repository.url
    return site


@pytest.fixture
def copy(tmp_path, signer):
    """A folder that is not there yet, for a mirror."""
    return Site(tmp_path / "site" / "copy", signer)


@pytest.fixture(scope="session")
def other_signer():
    signer = Signer("other")
    yield signer
    signer.close()


@pytest.fixture
def stable(tmp_path, other_signer):
    return Site(tmp_path / "stable", other_signer, patterns=PATTERNS)
