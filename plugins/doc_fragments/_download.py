# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations


class ModuleDocFragment:
    DOCUMENTATION = r"""
options:
  keyring:
    description:
      - The file with the public keys to trust, binary or armoured. The path is taken as given.
      - By default C(import-pubring.gpg) and C(import-pubring.pgp) in C(/etc/systemd), or if neither is there,
        in C(/usr/lib/systemd). A revocation in any of those four files counts, whatever this option says.
    type: path
  mirrors:
    description:
      - Places to try, in order, before a repository's own URL. What they serve is verified in the same way.
    type: list
    elements: dict
    default: []
    suboptions:
      url:
        description: An C(http://), C(https://) or C(file://) URL, or the absolute path of a folder.
        type: str
        required: true
      replaces:
        description:
          - The start of the URLs that this mirror stands in for. The rest of such a URL is appended to the mirror's.
          - Without it, the mirror stands in for every repository, and nothing is appended.
        type: str
      url_username:
        description: The user name for basic authentication at this mirror.
        type: str
      url_password:
        description: The password for basic authentication at this mirror.
        type: str
      bearer_token:
        description: The token for bearer authentication at this mirror.
        type: str
  mirror_fallback:
    description: Whether to try a repository's own URL when its mirrors fail. Turn it off behind an air gap.
    type: bool
    default: true
  url_username:
    description: The user name for basic authentication at a repository's own URL. Mirrors have their own.
    type: str
  url_password:
    description: The password that goes with O(url_username). It never follows a redirect to another server.
    type: str
  bearer_token:
    description: The token for bearer authentication at a repository's own URL. It never goes to another server.
    type: str
  credentials_for:
    description:
      - The servers that O(url_username) with O(url_password), or O(bearer_token), is for, as URLs such as
        C(https://updates.example.com). Only the scheme, the host and the port count.
      - It may be left out on a host whose definitions all name one server. Where they name several, the credential is
        by default sent only to the server of the OS, and only if that refuses to answer without it.
    type: list
    elements: str
    version_added: 1.2.0
  ca_path:
    description: A PEM file, or an OpenSSL folder, with the certificate authorities to trust in place of the host's.
    type: path
  client_cert:
    description: A PEM file with the certificate to show to repositories and mirrors. It may hold the key too.
    type: path
  client_key:
    description: A PEM file with the unencrypted key of O(client_cert).
    type: path
  proxy:
    description:
      - The proxy for all requests, such as C(http://user:password@proxy.example.com:3128).
      - By default the variables E(http_proxy), E(https_proxy) and E(no_proxy) decide.
    type: str
  use_proxy:
    description: With V(false) no proxy is used, whatever O(proxy) and the environment say.
    type: bool
    default: true
  delta:
    description:
      - Whether to use a repository's delta side files, so that only blocks that the host lacks are fetched.
    type: bool
    default: true
  download_retries:
    description:
      - How often to try again without getting any further. The pause doubles from a quarter of a second up to
        30 seconds, or follows the server's C(Retry-After) up to 5 minutes.
    type: int
    default: 6
  download_timeout:
    description: Seconds after which a connection that is silent, or only trickles, counts as dropped.
    type: float
    default: 30
  max_bandwidth:
    description:
      - The most to download in a second, over all connections. C(500K) and C(10M) are bytes, in powers of 1024.
        C(80Mbit) is bits, in powers of 1000. There is no cap by default, or with C(0).
    type: str
  max_threads:
    description: The most threads that decompress at one time. By default one for each core.
    type: int
  http_backend:
    description:
      - What speaks HTTP. V(auto) takes the C(requests) library if the host has it, and else Python's own client.
    type: str
    default: auto
    choices: [auto, builtin, requests]
"""
