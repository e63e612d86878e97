---
- name: Make each host's keys, features and extensions match its variables
  hosts: "{{ imagefleet_hosts | default('all') }}"
  gather_facts: false
  tasks:
    - name: Bring keys, definitions, features and extensions in line
      imagefleet.linux.sysupdate_configure:
      vars:
        # The work of the roles sysupdate and sysext, as one plan.
        __sysupdate_from_variables: true
        __sysupdate_with_images: true
      register: sysupdate_result

    - name: Keep the result for later plays
      ansible.builtin.set_fact:
        sysext_result: "{{ sysupdate_result.extension_result }}"
