#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: os_release_facts
short_description: Gather a host's os-release as facts
version_added: 1.0.0
author: The imagefleet.linux contributors (!UNKNOWN)
description:
  - Reads C(/etc/initrd-release), else C(/etc/os-release), else C(/usr/lib/os-release). Files are never merged.
  - Quotes and escapes mean what they mean to a shell, but nothing is evaluated. The last of a repeated key wins.
  - A malformed line gives a warning. A host with none of the files fails with the error C(no_os_release).
  - The fact C(os_release) replaces an inventory variable of that name, unless C(inject_facts_as_vars) is off.
  - The module can be an entry of the C(facts_modules) setting. Set the variable C(ansible_facts_parallel) to V(false)
    then, or Ansible ends a slow C(setup) after about ten seconds.
requirements:
  - Python 3.8 or later
extends_documentation_fragment:
  - imagefleet.linux._common.read_only
  - imagefleet.linux._common.root
options:
  fact_path:
    description: It is ignored. Ansible hands a play's C(fact_path) to every entry of C(facts_modules).
    type: path
    version_added: 1.2.0
"""

EXAMPLES = r"""
- name: Read os-release
  imagefleet.linux.os_release_facts:

- name: Insist that an image is supported, and of version 1 or later
  ansible.builtin.assert:
    that:
      - not ansible_facts['os_release']['support_ended']
      - ansible_facts['os_release']['image_version'] is imagefleet.linux.version('1', '>=')
  when: ansible_facts['os_release']['image_version'] is not none
"""

RETURN = r"""
ansible_facts:
  description: The facts added to the host.
  returned: success
  type: dict
  contains:
    os_release:
      description: Every field of os-release(5). Unless said otherwise, an unset field is null, or an empty list.
      type: dict
      contains:
        id:
          description: The operating system's identifier. V(linux) if unset.
          type: str
          sample: foobar
        id_like:
          description: Identifiers of related operating systems, closest first.
          type: list
          elements: str
          sample: [rhel, fedora]
        name:
          description: The operating system's name. V(Linux) if unset.
          type: str
        pretty_name:
          description: The name to show to people. V(Linux) if unset.
          type: str
        cpe_name:
          description: The Common Platform Enumeration name.
          type: str
        variant:
          description: The edition, to show to people.
          type: str
        variant_id:
          description: The edition's identifier.
          type: str
        version:
          description: The version, to show to people.
          type: str
        version_id:
          description: The version of the operating system.
          type: str
          sample: "24.10"
        version_codename:
          description: The release's code name.
          type: str
        build_id:
          description: The build that was first installed.
          type: str
        image_id:
          description: The image's identifier.
          type: str
        image_version:
          description: The image's version.
          type: str
          sample: "47.1"
        release_type:
          description: V(stable), V(lts), V(development) or V(experiment). V(stable) if unset or unknown.
          type: str
        home_url:
          description: The home page.
          type: str
        documentation_url:
          description: The main documentation page.
          type: str
        support_url:
          description: The main support page.
          type: str
        bug_report_url:
          description: Where to report bugs.
          type: str
        privacy_policy_url:
          description: The privacy policy.
          type: str
        support_end:
          description: The first day without support, as YYYY-MM-DD. Null, with a warning, if it is no date.
          type: str
          sample: "2031-05-01"
        logo:
          description: The name of the logo's icon.
          type: str
        ansi_color:
          description: The terminal colour for the name.
          type: str
        vendor_name:
          description: Who makes the operating system.
          type: str
        vendor_url:
          description: The vendor's home page.
          type: str
        experiment:
          description: What makes this build experimental. Null unless the release type is V(experiment).
          type: str
        experiment_url:
          description: A page about the experiment.
          type: str
        default_hostname:
          description: The host name to use when none is configured.
          type: str
        architecture:
          description: The architecture that the programs need, in systemd's spelling.
          type: str
        sysext_level:
          description: The level that system extensions must match.
          type: str
        confext_level:
          description: The level that configuration extensions must match.
          type: str
        sysext_scope:
          description: Where a system extension applies. V(system) and V(portable) if unset.
          type: list
          elements: str
        confext_scope:
          description: Where a configuration extension applies. V(system) and V(portable) if unset.
          type: list
          elements: str
        portable_prefixes:
          description: The unit name prefixes of a portable service image.
          type: list
          elements: str
        support_ended:
          description: Whether that day has come, in UTC by the host's clock. False if no end is stated.
          type: bool
        fields:
          description: Every key as the file has it, those of vendors too, with no defaults.
          type: dict
          sample: {ID: foobar, FOOBAR_CHANNEL: beta}
        path:
          description: The file that was read, as seen from within O(root).
          type: str
          sample: /etc/os-release
        in_initrd:
          description: Whether C(/etc/initrd-release) exists.
          type: bool
        host:
          description:
            - In a container, the machine that runs it, from C(/run/host/os-release). Null without that file.
            - It has the same keys, apart from C(in_initrd) and C(host).
          type: dict
"""

# For Mitogen: from ansible.module_utils.
from ..module_utils._python import require_python

require_python((3, 8))

from ..module_utils._module import ROOT_OPTION, Module, run_module
from ..module_utils._system.os_release import os_release_facts


def main() -> None:
    module = Module(argument_spec={**ROOT_OPTION, "fact_path": {"type": "path"}}, supports_check_mode=True)
    run_module(module, lambda machine: {"changed": False, "ansible_facts": {"os_release": os_release_facts(machine)}})


if __name__ == "__main__":
    main()
