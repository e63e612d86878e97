---
- name: Bring keys, definitions and features in line
  imagefleet.linux.sysupdate_configure:
  vars:
    # The action reads the role's variables itself, so that it can name one that is wrong.
    __sysupdate_from_variables: true
  register: sysupdate_result

- name: Report what stays of features that are off
  ansible.builtin.debug:
    msg: "{{ item.name }} stays: it is {{ item.reason }}"
  loop: "{{ sysupdate_result.kept }}"
  loop_control:
    label: "{{ item.name }}"
