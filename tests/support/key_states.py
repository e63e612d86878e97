"""Keys and signatures in each state that OpenPGP knows, all made by gpg with its clock set back or ahead."""

import time

from support.repository import Signer

DATA = b"a manifest\n"


class Key:
    """Made on the first day of 2020 unless a year is given. Whatever else is done to it names its own year."""

    def __init__(self, home, name, *options, year=2020, algorithm="ed25519", expires="never"):
        self._home, self.user = home, f"<{name.replace(' ', '-')}@example.invalid>"
        self._gpg(year, *options, "--quick-generate-key", self.user, algorithm, "sign", expires)
        self.fingerprint = self._signing = self._fingerprints()[0]

    def _gpg(self, year, *arguments, input=b""):
        clock = ("--faked-system-time", f"{year}0101T000000!", "--ignore-time-conflict", "--passphrase=")
        return self._home.gpg(*clock, "--pinentry-mode=loopback", *arguments, input=input, text=False).stdout

    def _fingerprints(self):
        rows = self._home.gpg("--with-colons", "--list-keys", self.user).stdout.splitlines()
        return [row.split(":")[9] for row in rows if row.startswith("fpr:")]

    def with_subkey(self, expires="never"):
        self._gpg(2020, "--quick-add-key", self.fingerprint, "ed25519", "sign", expires)
        self._signing = self._fingerprints()[-1]
        return self

    def edit(self, year, *commands):
        script = "\n".join([*commands, "save", ""]).encode()
        self._gpg(year, "--expert", "--command-fd=0", "--edit-key", self.fingerprint, input=script)
        return self

    def sign(self, year=2021, *options, data=DATA):
        return self._gpg(year, *options, "--local-user", f"{self._signing}!", "--detach-sign", input=data)

    def export(self):
        return self._home.gpg("--export", self.fingerprint, text=False).stdout


def make_cases():
    """By name: a keyring, a file of signatures, and None if that vouches for DATA or else a word of the refusal."""
    home, cases = Signer("unused"), {}
    future = time.gmtime().tm_year + 2

    def case(name, refusal, *edits, key=None, signing=(2021,), keeps_old_copy=False, **options):
        """The key signs, and is then edited."""
        key = key or Key(home, name, **options)
        signature, old = key.sign(*signing), key.export()
        for edit in edits:
            key.edit(*edit)
        cases[name] = ((old if keeps_old_copy else b"") + key.export(), signature, refusal)
        return key

    def with_subkey(name, subkey="never", **options):
        return {"key": Key(home, name, **options).with_subkey(subkey)}

    def revoke(reason, *which):
        return (2022, *which, "revkey", "y", reason, "", "y")

    good = case("good", None)
    case("expires later", None, expires=f"{future}-01-01")
    case("expired since", "expired", expires="2y")
    case("extended", None, (2023, "expire", "0"), expires="2y")
    case("extended, with the old copy", None, (2023, "expire", "0"), expires="2y", keeps_old_copy=True)
    case("shortened", "expired", (2022, "expire", "1y"))
    case("shortened, with the old copy", "expired", (2022, "expire", "1y"), keeps_old_copy=True)
    for number, reason in enumerate(("no reason", "compromised", "superseded", "retired")):
        case(f"revoked: {reason}", "revoked", revoke(str(number)))
    case("may no longer sign", "may not sign", (2022, "change-usage", "S", "Q"), keeps_old_copy=True)
    case("made in the future", "clock", year=future, signing=(future,))
    case(
        "a second user, revoked",
        None,
        (2020, "adduid", "Other", "o@example.invalid", ""),
        (2022, "uid 1", "revuid", "y", "4", "", "y"),
    )

    case("subkey", None, **with_subkey("a"))
    case("subkey expired since", "expired", **with_subkey("b", "2y"))
    case("subkey extended", None, (2023, "key 1", "expire", "0"), keeps_old_copy=True, **with_subkey("c", "2y"))
    case("subkey extended, alone", None, (2023, "key 1", "expire", "0"), **with_subkey("h", "2y"))
    case("subkey of an expired key", "expired", **with_subkey("d", expires="2y"))
    case("subkey compromised", "revoked", revoke("1", "key 1"), **with_subkey("e"))
    case("subkey superseded", "revoked", revoke("2", "key 1"), **with_subkey("f"))
    case("subkey of a retired key", "revoked", revoke("3"), **with_subkey("g"))
    case("beside a revoked subkey", None, (2020, "addkey", "10", "1", "0"), revoke("1", "key 1"))

    case("signature expires later", None, key=good, signing=(2021, f"--default-sig-expire={future}-01-01"))
    case("signature expired", "expired", key=good, signing=(2021, "--default-sig-expire=1d"))
    case("signature from the future", "clock", key=good, signing=(future,))
    case("signature older than its key", "clock", key=good, signing=(2019,))
    case("signature of text", None, key=good, signing=(2021, "--textmode"))
    case(
        "critical notation",
        "does not match",
        key=good,
        signing=(2021, "--sig-notation=!a@example.invalid=b"),
    )
    rsa = case("rsa", None, algorithm="rsa2048")
    case("signature with SHA-1", "SHA-1", key=rsa, signing=(2021, "--digest-algo=SHA1"))
    case("signature with MD5", "MD5", key=rsa, signing=(2021, "--digest-algo=MD5"))
    case("signature with RIPEMD", "RIPEMD", key=rsa, signing=(2021, "--digest-algo=RIPEMD160"))
    case("rsa 1024", "weak", algorithm="rsa1024")
    case("dsa 1024", "weak", algorithm="dsa1024")
    case("certified with SHA-1", None, key=Key(home, "old", "--cert-digest-algo=SHA1", algorithm="rsa2048"))

    # Several signatures in one file.
    stranger, keyring = Key(home, "stranger"), good.export() + cases["expired since"][0]
    others = {
        "an expired signature": cases["signature expired"][1],
        "one by an expired key": cases["expired since"][1],
        "one of another file": good.sign(data=b"other"),
        "one of text": good.sign(2022, "--textmode", data=b"other"),
        "a stranger's": stranger.sign(),
    }
    for name, other in others.items():
        cases[f"{name}, then a good one"] = (keyring, other + cases["good"][1], None)
        cases[f"a good one, then {name}"] = (keyring, cases["good"][1] + other, None)
    armoured = (good.sign(2021, "--armor", "--default-sig-expire=1d"), good.sign(2021, "--armor"))
    cases["two in armour"] = (keyring, b"".join(armoured), None)
    cases["none of several is good"] = (keyring, others["a stranger's"] + others["an expired signature"], "expired")
    home.close()
    return cases
