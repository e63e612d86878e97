"""Everything in which a sysext and a confext differ."""

from __future__ import annotations

from dataclasses import dataclass

from ..._system.mounts.merges import marker_directory

_ANY_PROTECTION = "verity+signed+encrypted+unprotected+absent"


@dataclass(frozen=True)
class Kind:
    """`search_paths` has the highest precedence first. A host may have other `hierarchies` than these."""

    name: str
    hierarchies: tuple[str, ...]
    search_paths: tuple[str, ...]
    install_path: str
    release_directory: str
    names_file: str
    config_section: str
    default_policy: str
    initrd_policy: str
    noexec: bool
    nosuid: bool

    @property
    def marker_directory(self) -> str:
        return marker_directory(self.name)

    @property
    def initrd_paths(self) -> tuple[str, ...]:
        return f"/.extra/{self.name}", f"/.extra/global_{self.name}"

    @property
    def program(self) -> str:
        return f"systemd-{self.name}"

    @property
    def service(self) -> str:
        return f"{self.program}.service"

    def variable(self, suffix: str) -> str:
        return f"SYSTEMD_{self.name.upper()}_{suffix}"


SYSEXT = Kind(
    name="sysext",
    hierarchies=("/usr", "/opt"),
    search_paths=("/etc/extensions", "/run/extensions", "/var/lib/extensions"),
    install_path="/var/lib/extensions",
    release_directory="/usr/lib/extension-release.d",
    names_file="extensions",
    config_section="SysExt",
    default_policy=f"root={_ANY_PROTECTION}:usr={_ANY_PROTECTION}",
    initrd_policy="root=signed+absent:usr=signed+absent",
    noexec=False,
    nosuid=False,
)
CONFEXT = Kind(
    name="confext",
    hierarchies=("/etc",),
    search_paths=("/run/confexts", "/var/lib/confexts", "/usr/local/lib/confexts", "/usr/lib/confexts"),
    install_path="/var/lib/confexts",
    release_directory="/etc/extension-release.d",
    names_file="confexts",
    config_section="ConfExt",
    default_policy=f"root={_ANY_PROTECTION}",
    initrd_policy="root=signed+absent",
    noexec=True,
    nosuid=True,
)
KINDS = {kind.name: kind for kind in (SYSEXT, CONFEXT)}
