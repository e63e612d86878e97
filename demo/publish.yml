---
- name: Publish the releases
  hosts: localhost
  gather_facts: false
  tasks:
    - name: Sign the folder and add delta indexes
      imagefleet.linux.sysupdate_publish:
        path: "{{ demo_output }}/repository"
        signing_key: demo@example.invalid
        gnupg_home: "{{ demo_gnupg_home }}"
        delta: true
