---
- name: Fill the fact cache
  hosts: all
  gather_facts: true
  tasks:
    - name: Read os-release
      imagefleet.linux.os_release_facts:
      register: release
      # Windows and network devices run no Python, and macOS has no such file.
      when: "'python' in ansible_facts"
      failed_when: release is failed and release.error | default('') != 'no_os_release'
