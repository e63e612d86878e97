"""What the stdout callback wants to see. It sets that in Ansible's main process, of which every worker is a fork."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass
class Style:
    """With `live`, progress is one line that is drawn again and again."""

    details: bool = False
    live: bool = False


STYLE = Style()
