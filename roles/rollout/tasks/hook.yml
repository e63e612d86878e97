---
- name: Forget the last failure
  ansible.builtin.set_fact:
    __rollout_failure: {}

- name: Run the operator's tasks, and catch their failure
  block:
    - name: Run the {{ __rollout_host.title }}
      ansible.builtin.include_tasks: "{{ __rollout_host.tasks }}"
      vars:
        rollout_context: "{{ __rollout_host.context }}"
  rescue:
    - name: Note the failure
      ansible.builtin.set_fact:
        __rollout_failure:
          task: "{{ ansible_failed_task.name | default('') }}"
          msg: "{{ ansible_failed_result.msg | default('') }}"
          stderr: "{{ ansible_failed_result.stderr | default('') }}"

- name: Go on after the {{ __rollout_host.title }}
  imagefleet.linux.rollout_step:
    step: resume
    settings: "{{ __rollout_settings }}"
    failure: "{{ __rollout_failure }}"
  register: __rollout_host

- name: Hand over to the operator's next tasks
  ansible.builtin.include_tasks: hook.yml
  when: __rollout_host.tasks is defined
