---
- name: Install the newest version into the spare slots
  hosts: lab
  gather_facts: false
  tasks:
    - name: Gather the os-release facts
      imagefleet.linux.os_release_facts:
        root: "{{ sysupdate_root }}"

    - name: Update
      imagefleet.linux.sysupdate_transfer:
        root: "{{ sysupdate_root }}"
      register: update

    - name: Say what happened
      ansible.builtin.debug:
        msg: >-
          runs {{ ansible_facts['os_release']['image_id'] }} {{ ansible_facts['os_release']['image_version'] }},
          has {{ update.version }}, fetched {{ update.bytes_downloaded }} bytes
