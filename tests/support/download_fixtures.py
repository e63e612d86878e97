"""Servers, and a downloader to ask them."""

import contextlib

import pytest

from support.downloads import Client
from support.servers import Certificates, Nginx


@pytest.fixture
def started():
    """Takes a server, returns it, and closes it after the test."""
    with contextlib.ExitStack() as stack:
        yield lambda server: stack.enter_context(contextlib.closing(server))


@pytest.fixture
def nginx(started, repository):
    """Serves the repository, or another folder, with more directives."""
    return lambda directives="", root=repository.path, tls=None: started(Nginx(root, directives, tls=tls))


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    return Certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture
def client(host):
    return Client(host)


@pytest.fixture(params=["builtin", "requests"])
def each_client(request, host):
    return Client(host, http_backend=request.param)
