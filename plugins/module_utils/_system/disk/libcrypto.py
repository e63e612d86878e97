"""PKCS#7 signatures, checked by the host's libcrypto, which is what systemd checks them with."""

from __future__ import annotations

import contextlib
import ctypes
import functools
from collections.abc import Iterable

from ..._errors import ErrorCode, FleetError

_NAMES = ("libcrypto.so.3", "libcrypto.so.4", "libcrypto.so.1.1")
_NO_CERTIFICATE_FROM_SIGNATURE, _NO_CHAIN = 0x10, 0x20


@functools.cache
def _load() -> ctypes.CDLL:
    pointer, number = ctypes.c_void_p, ctypes.c_int
    signatures = {
        "BIO_new_mem_buf": (pointer, [ctypes.c_char_p, number]),
        "BIO_free": (number, [pointer]),
        "d2i_PKCS7_bio": (pointer, [pointer, pointer]),
        "PKCS7_verify": (number, [pointer, pointer, pointer, pointer, pointer, number]),
        "PKCS7_free": (None, [pointer]),
        "PEM_read_bio_X509": (pointer, [pointer, pointer, pointer, ctypes.c_char_p]),
        "X509_free": (None, [pointer]),
        "OPENSSL_sk_new_null": (pointer, []),
        "OPENSSL_sk_push": (number, [pointer, pointer]),
        "OPENSSL_sk_free": (None, [pointer]),
        "ERR_clear_error": (None, []),
    }
    for library_name in _NAMES:
        with contextlib.suppress(OSError, AttributeError):
            library = ctypes.CDLL(library_name)
            for name, signature in signatures.items():
                function = getattr(library, name)
                function.restype, function.argtypes = signature
            return library
    raise FleetError(ErrorCode.MISSING_PROGRAM, "the host has no libcrypto to check it with")


def is_signed_by(certificates: Iterable[bytes], *, content: bytes, signature: bytes) -> bool:
    """Whether the detached DER `signature` is by one of these very PEM certificates. No chain is followed."""
    library = _load()
    with contextlib.ExitStack() as cleanup:
        # Python's ssl and hashlib share the queue of errors.
        cleanup.callback(library.ERR_clear_error)

        def reader(data: bytes) -> int:
            stream: int = library.BIO_new_mem_buf(data, len(data))
            if not stream:
                raise MemoryError
            cleanup.callback(library.BIO_free, stream)
            return stream

        message = library.d2i_PKCS7_bio(reader(signature), None)
        if not message:
            raise FleetError(ErrorCode.INVALID_IMAGE, "it is not PKCS#7 in DER form")
        cleanup.callback(library.PKCS7_free, message)
        signers = library.OPENSSL_sk_new_null()
        cleanup.callback(library.OPENSSL_sk_free, signers)
        for text in certificates:
            # Without a passphrase, an encrypted block would make the library ask the terminal for one.
            if certificate := library.PEM_read_bio_X509(reader(text), None, None, b""):
                cleanup.callback(library.X509_free, certificate)
                library.OPENSSL_sk_push(signers, certificate)
        flags = _NO_CERTIFICATE_FROM_SIGNATURE | _NO_CHAIN
        return bool(library.PKCS7_verify(message, signers, None, reader(content), None, flags) == 1)
