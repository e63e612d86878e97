import pytest

from support.docs_host import Scene, publish_examples


@pytest.fixture(scope="session")
def server(tmp_path_factory, signer):
    server = publish_examples(tmp_path_factory.mktemp("examples"), signer)
    yield server
    server.close()


@pytest.fixture
def scene(tmp_path, server, mount):
    scene = Scene(tmp_path, server, mount)
    yield scene
    scene.close()
