"""A local connection whose commands and files all stay inside the directory that SCENE_ROOT names.

A host may have one of its own, in SCENE_ROOT_ and its name.
"""

import os
import shlex

from ansible.plugins.connection import local

DOCUMENTATION = local.DOCUMENTATION

# The scratch ESP is no FAT partition, so it has to be named.
ENVIRONMENT = ("HOME=/root", "PATH=/usr/sbin:/usr/bin", "LC_ALL=C.UTF-8", "SYSTEMD_ESP_PATH=/efi")
BYTECODE_CACHE = ("PYTHONPATH=/root", "BYTECODE_CACHE=/root/bytecode", "ARCHIVE_CACHE=")


class Connection(local.Connection):
    transport = "scene"

    @property
    def _root(self):
        host = self._play_context.remote_addr
        return os.environ.get(f"SCENE_ROOT_{host}", os.environ["SCENE_ROOT"]).format(host=host)

    def exec_command(self, cmd, in_data=None, sudoable=True):
        enter = [
            "setpriv",
            "--bounding-set=-sys_boot",
            "chroot",
            self._root,
            "env",
            "-i",
            *ENVIRONMENT,
            *BYTECODE_CACHE,
        ]
        return super().exec_command(shlex.join([*enter, "sh", "-c", cmd]), in_data, sudoable)

    def put_file(self, in_path, out_path):
        super().put_file(in_path, self._root + out_path)

    def fetch_file(self, in_path, out_path):
        super().put_file(self._root + in_path, out_path)
