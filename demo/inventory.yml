---
# Every host is a directory with a GPT disk image in it. On real hosts, only rack and the features would be here.
all:
  vars:
    ansible_connection: local
    ansible_python_interpreter: "{{ ansible_playbook_python }}"
    sysupdate_root: "{{ demo_output }}/hosts/{{ inventory_hostname }}"
    # Merging an extension is a mount, which needs root.
    sysupdate_merge: false
  children:
    lab:
      hosts:
        lab1: {sysupdate_features: [devel]}
        lab2:
        lab3:
    web:
      vars:
        rollout_waves: [1, "100%"]
        rollout_failure_domain: rack
        rollout_health_checks:
          - name: app
            command: ["{{ ansible_playbook_python }}", "{{ inventory_dir }}/ask_app.py", "{{ sysupdate_root }}"]
            retries: 1
            delay: 1
        rollout_reboot_command: >-
          {{ [ansible_playbook_python, inventory_dir ~ '/stand_in_reboot.py', sysupdate_root] | map('quote') | join(' ') }}
        rollout_log_command: cat {{ sysupdate_root | quote }}/var/log/boots
        rollout_guard: none
        rollout_report_dir: "{{ demo_output }}/reports"
      hosts:
        web1: {rack: a}
        web2: {rack: a}
        web3: {rack: a}
        web4: {rack: b}
        web5: {rack: b}
        web6: {rack: b}
