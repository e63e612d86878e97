# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations


class ModuleDocFragment:
    DOCUMENTATION = r"""
requirements:
  - gpg and python-gnupg, to sign
options:
  signing_key:
    description:
      - The fingerprint, key ID or whole e-mail address of the secret key. It must match exactly one key that can sign.
      - With O(secret_key) it is needed only if that text holds several keys.
    type: str
  gnupg_home:
    description: The GnuPG home directory that holds the key. By default GnuPG's own choice.
    type: path
  passphrase:
    description: The passphrase of the key, if no agent has it.
    type: str
  best_before:
    description: A date, C(YYYY-MM-DD). From its start in UTC, hosts refuse this manifest.
    type: str
  valid_days:
    description:
      - Sets the expiry so that hosts accept the manifest for the rest of today and this many days more.
      - A run on a later day moves it on, and so reports a change.
      - A run with neither this nor O(best_before) drops the expiry, with a warning.
    type: int
"""
