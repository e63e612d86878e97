"""Goes into each runtime, beside its ssl.py. Its OpenSSL knows only where its own distribution keeps certificates."""

from __future__ import annotations

import os
from typing import Any

BUNDLES = (
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/var/lib/ca-certificates/ca-bundle.pem",
    "/etc/ca-certificates/extracted/tls-ca-bundle.pem",
    "/etc/pki/tls/cacert.pem",
    "/etc/ssl/cert.pem",
    "/usr/share/ca-certificates/ca-certificates.crt",
)
FOLDERS = ("/etc/ssl/certs", "/etc/pki/tls/certs")
_VERIFY_X509_STRICT = 0x20


def install(context_class: Any) -> None:
    load_own = context_class.set_default_verify_paths

    def set_default_verify_paths(context: Any) -> None:
        load_own(context)
        # Python 3.13 alone would refuse a private CA that the host's other programs accept.
        context.verify_flags &= ~_VERIFY_X509_STRICT
        # Only the first counts, even if it is empty: a later one may hold what the host's owner has struck out.
        bundle = next(filter(os.path.isfile, BUNDLES), None)
        if bundle and os.path.getsize(bundle) and "SSL_CERT_FILE" not in os.environ:
            context.load_verify_locations(cafile=bundle)
        if "SSL_CERT_DIR" not in os.environ:
            for folder in filter(os.path.isdir, FOLDERS):
                context.load_verify_locations(capath=folder)

    context_class.set_default_verify_paths = set_default_verify_paths
