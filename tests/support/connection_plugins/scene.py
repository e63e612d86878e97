"""A local connection whose commands and files all stay inside the directory that SCENE_ROOT names."""

import os
import shlex

from ansible.plugins.connection import local

DOCUMENTATION = local.DOCUMENTATION

# The scratch ESP is no FAT partition, so it has to be named.
ENVIRONMENT = ("HOME=/root", "PATH=/usr/sbin:/usr/bin", "LC_ALL=C.UTF-8", "SYSTEMD_ESP_PATH=/efi")


class Connection(local.Connection):
    transport = "scene"

    def exec_command(self, cmd, in_data=None, sudoable=True):
        enter = ["setpriv", "--bounding-set=-sys_boot", "chroot", os.environ["SCENE_ROOT"], "env", "-i", *ENVIRONMENT]
        return super().exec_command(shlex.join([*enter, "sh", "-c", cmd]), in_data, sudoable)

    def put_file(self, in_path, out_path):
        super().put_file(in_path, os.environ["SCENE_ROOT"] + out_path)

    def fetch_file(self, in_path, out_path):
        super().put_file(os.environ["SCENE_ROOT"] + in_path, out_path)
