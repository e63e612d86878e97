"""Which proxy a request goes through."""

from __future__ import annotations

import ipaddress
import os
import re
from urllib.parse import urlsplit

from ..._errors import ErrorCode, FleetError
from .options import HttpOptions


def find_proxy(options: HttpOptions, origin: tuple[str, str, int]) -> str | None:
    scheme, host, port = origin
    if not options.use_proxy:
        return None
    if options.proxy:
        return _checked(options.proxy, "proxy")
    if is_exempt(host, port, _variable("no_proxy")):
        return None
    name = next((name for name in (f"{scheme}_proxy", "all_proxy") if _variable(name)), None)
    return _checked(_variable(name), f"the environment variable {name}") if name else None


def is_exempt(host: str, port: int, no_proxy: str) -> bool:
    """An entry is a domain, an address or a network. The first two may have a port."""
    for entry in re.findall(r"[^,\s]+", no_proxy.lower()):
        pattern = entry.removesuffix(f":{port}") if entry.count(":") == 1 or "]" in entry else entry
        if entry == "*" or _covers(pattern.strip("[]"), host):
            return True
    return False


def _covers(pattern: str, host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return f".{host.rstrip('.')}".endswith(f".{pattern.strip('.')}")
    try:
        return address in ipaddress.ip_network(pattern, strict=False)
    except ValueError:
        return False


def _variable(name: str) -> str:
    return os.environ.get(name, os.environ.get(name.upper(), ""))


def _checked(proxy: str, source: str) -> str:
    """The message does not show the value, as there is no telling which part of a malformed one is the password."""
    url = proxy.strip() if re.match(r"\s*\w+://", proxy) else f"http://{proxy.strip()}"
    try:
        parts = urlsplit(url)
        if parts.hostname and parts.port != 0 and "@" not in parts.path + parts.query + parts.fragment:
            return f"{parts.scheme}://{parts.netloc}"
    except ValueError:
        pass
    raise FleetError(
        ErrorCode.INVALID_URL,
        f"{source} is not the address of a proxy",
        hint="Give a host and a port. In a password, write / as %2F, ? as %3F and # as %23.",
    )
