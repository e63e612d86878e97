import pytest

from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.dispatch.store import Store, Warned
from support.tools import require_root, run


def test_a_message_that_does_not_fit_spoils_no_other(tmp_path):
    require_root()
    store = Store(str(tmp_path))
    run("mount", "-t", "tmpfs", "-o", "size=4k", "tmpfs", tmp_path)
    try:
        store.post(Warned("first"))
        with pytest.raises(OSError, match="No space"):
            store.post(Warned("long" * 5000))
        store.post(Warned("last"))
        assert store.messages(0)[0] == [Warned("first"), Warned("last")]
    finally:
        run("umount", tmp_path)
