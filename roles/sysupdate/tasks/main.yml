---
- name: Bring keys, definitions and features in line
  imagefleet.linux.sysupdate_configure:
  vars:
    # The action reads the role's variables itself, so that it can name one that is wrong.
    __sysupdate_from_variables: true
  register: sysupdate_result
