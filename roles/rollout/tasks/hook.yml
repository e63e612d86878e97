---
- name: Hand over to the {{ __rollout_next.title }}
  imagefleet.linux.rollout_step:
    step: hand_over
    directory: "{{ __rollout_run.directory }}"
  register: __rollout_hook

- name: Run the operator's tasks, and catch their failure
  block:
    - name: Run the {{ __rollout_next.title }}
      ansible.builtin.include_tasks: "{{ __rollout_file }}"
      loop: "{{ __rollout_hook.tasks }}"
      loop_control:
        loop_var: __rollout_file
      vars:
        rollout_context: "{{ __rollout_hook.context }}"
  rescue:
    - name: Note the failure
      imagefleet.linux.rollout_step:
        step: note_failure
        directory: "{{ __rollout_run.directory }}"
        failure:
          task: "{{ ansible_failed_task.name | default('') }}"
          msg: "{{ ansible_failed_result.msg | default('') }}"
          error: "{{ ansible_failed_result.error | default('') }}"
          stderr: "{{ ansible_failed_result.stderr | default('') }}"
          # A rescue sees all, whatever no_log says. One that cannot be worked out here counts as true.
          hidden: >-
            {{ ansible_failed_task.no_log | default(true) not in [false, none]
               or ansible_failed_result._ansible_no_log | default(false) }}

- name: Go on after the {{ __rollout_next.title }}
  imagefleet.linux.rollout_step:
    step: start
    directory: "{{ __rollout_run.directory }}"
