---
# ansible-playbook publish.yml -e version=2 -e repository=/srv/www/fleetOS -e signing_key=release@example.com
- name: Publish a release of fleetOS
  hosts: localhost
  gather_facts: false
  vars:
    built: "{{ playbook_dir }}/mkosi.output/fleetOS_{{ version }}_x86-64"
  tasks:
    - name: Copy the three partitions and the UKI
      ansible.builtin.copy:
        src: "{{ item }}"
        dest: "{{ repository }}/"
        mode: "0644"
      loop: "{{ query('ansible.builtin.fileglob', built ~ '.usr-*.raw') + [built ~ '.efi'] }}"

    - name: Sign the folder, keeping five releases
      imagefleet.linux.sysupdate_publish:
        path: "{{ repository }}"
        signing_key: "{{ signing_key }}"
        keep: 5
        patterns:
          - fleetOS_@v_x86-64.usr-x86-64-verity-sig.@u.raw
          - fleetOS_@v_x86-64.usr-x86-64-verity.@u.raw
          - fleetOS_@v_x86-64.usr-x86-64.@u.raw
          - fleetOS_@v_x86-64.efi
