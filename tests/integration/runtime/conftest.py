import pytest

from support.bare_host import BareHost
from support.servers import Certificates, Nginx


@pytest.fixture
def bare_host(tmp_path, signer):
    """Call it with the arguments of BareHost that follow the directory."""
    hosts = []

    def start(*arguments, **options):
        hosts.append(BareHost(tmp_path / f"bare{len(hosts)}", *arguments, keyring=signer.keyring, **options))
        return hosts[-1]

    yield start
    for host in hosts:
        host.close()


@pytest.fixture
def https(tmp_path, repository):
    certificates = Certificates(tmp_path)
    server = Nginx(repository.path, tls=certificates)
    server.ca = certificates.ca.read_bytes()
    yield server
    server.close()
