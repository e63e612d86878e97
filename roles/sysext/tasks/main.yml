---
- name: Install, mask and merge extensions
  imagefleet.linux.sysext_configure:
  vars:
    # The action reads the role's variables itself, so that it can name one that is wrong.
    __sysext_from_variables: true
  register: sysext_result
