"""Rollouts on an image with no Python and no gpg. The tests share one machine and run in order."""

from support.vm.images import GOOD, UNHEALTHY
from support.vm.rollouts import assert_back_for_good, assert_updated, play


def runtime_on(guest):
    """The name and inode of the one runtime, which tell whether it was sent again."""
    assert guest.output("find /usr/bin /usr/sbin -name 'python*' -o -name 'gpg*'") == ""
    (runtime,) = guest.output("stat --format='%n %i' /var/lib/imagefleet-runtime/*/").splitlines()
    return runtime


def test_a_good_version_stays(bare_guest):
    bare_guest.publish(GOOD)
    assert_updated(bare_guest, play(bare_guest, "rollout"))
    assert runtime_on(bare_guest)


def test_an_unhealthy_version_is_rolled_back_with_the_same_runtime(bare_guest):
    runtime = runtime_on(bare_guest)
    bare_guest.publish(UNHEALTHY)
    line = play(bare_guest, "rollout", fails=True)
    assert_back_for_good(bare_guest, line, UNHEALTHY, previous=GOOD)
    assert "app.service" in line["reason"]
    assert runtime_on(bare_guest) == runtime
