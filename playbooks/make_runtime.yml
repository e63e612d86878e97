---
- name: Make the runtime from Debian's current packages
  hosts: localhost
  gather_facts: false
  tasks:
    - name: Write an archive and its list of packages for each architecture
      imagefleet.linux.runtime_archive:
        dest: "{{ imagefleet_runtime_output | default('.', true) }}"
        architectures: "{{ imagefleet_runtime_architectures | default(omit) }}"
