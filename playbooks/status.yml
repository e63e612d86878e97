---
- name: Show where the fleet stands
  hosts: "{{ imagefleet_hosts | default('all') }}"
  gather_facts: false
  strategy: ansible.builtin.linear
  ignore_unreachable: true
  vars:
    __status_root: "{{ sysupdate_root | default('/') }}"
  tasks:
    # A host that cannot be read gets its reason in the table, so no task here fails.
    - name: See that the host has Python and gpgv
      imagefleet.linux.runtime_setup:
        temporary: true
      register: __status_runtime
      failed_when: false

    - name: Read the OS release
      imagefleet.linux.os_release_facts:
        root: "{{ __status_root }}"
      register: __status_release
      failed_when: false
      when: __status_runtime.msg is undefined

    - name: Read versions and features
      imagefleet.linux.sysupdate_info:
        root: "{{ __status_root }}"
        download_retries: 1
      module_defaults:
        imagefleet.linux.sysupdate_info: "{{ sysupdate_download | default({}) }}"
      register: __status_online
      failed_when: false
      when: __status_release is not skipped and __status_release is reachable

    - name: Read them without the sources
      imagefleet.linux.sysupdate_info:
        root: "{{ __status_root }}"
        offline: true
      register: __status_offline
      failed_when: false
      when: __status_online.error is defined

    - name: Read extensions
      imagefleet.linux.sysext_info:
        root: "{{ sysext_root | default(__status_root) }}"
        kind: "{{ item }}"
      loop: [sysext, confext]
      register: __status_extensions
      failed_when: false
      when: __status_release is not skipped and __status_release is reachable

    - name: Print the table  # noqa: run-once[task]
      ansible.builtin.debug:
        msg: "{{ ansible_play_hosts_all | imagefleet.linux._status_table(hostvars) }}"
      run_once: true
