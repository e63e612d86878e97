"""What changed in systemd-sysext after release 257."""

from __future__ import annotations

from typing import NamedTuple


class Change(NamedTuple):
    """`is_assumed` is the answer for a root that holds no systemd."""

    first_release: int
    is_assumed: bool

    def is_in(self, release: int | None) -> bool:
        return self.is_assumed if release is None else release >= self.first_release


# In a mutable mode, a hierarchy gets an overlay even if no extension adds to it.
OVERLAY_WITHOUT_EXTENSIONS = Change(258, is_assumed=False)
CHECKS_USR_SIGNATURES = Change(258, is_assumed=True)
READS_CONFIG_FILES = Change(259, is_assumed=True)
TAKES_MOUNT_OPTIONS = Change(259, is_assumed=True)
TAKES_UNTRUSTED_AS_UNSIGNED = Change(259, is_assumed=False)
SKIPS_UNFINISHED_UPDATES = Change(260, is_assumed=True)
# It takes a directory NAME.mstack for a kind of image that it then cannot merge.
KNOWS_MOUNT_STACKS = Change(260, is_assumed=False)
HEEDS_KERNEL_SWITCH = Change(261, is_assumed=True)
# The characters that a version in a .v directory may have changed in between, and it is not known when.
SEES_TILDE_IN_VERSIONS = Change(258, is_assumed=True)
SKIPS_PLUS_IN_VERSIONS = Change(262, is_assumed=False)
# IMAGE_ID= and IMAGE_VERSION= must be equal where both the extension and the host set them.
COMPARES_IMAGE_FIELDS = Change(263, is_assumed=False)
