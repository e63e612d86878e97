---
- name: See that the host has Python and gpgv
  imagefleet.linux.runtime_setup:
  vars:
    # The action reads the role's variables itself, so that it can name one that is wrong.
    __runtime_from_variables: true
