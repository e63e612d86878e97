---
# No host fails before the last task: the steps record what went wrong, so that the report covers every host.
- name: Begin the run
  imagefleet.linux.rollout_step:
    step: begin
    settings: "{{ __rollout_settings }}"
  run_once: true # noqa: run-once[task] - the step refuses the free strategy
  register: __rollout_run

- name: Take the fleet through the run
  module_defaults:
    imagefleet.linux.rollout_step:
      directory: "{{ __rollout_run.directory }}"
  block:
    - name: Survey the hosts
      imagefleet.linux.rollout_step:
        step: survey
        settings: "{{ __rollout_settings }}"

    - name: Pin one version for each image
      imagefleet.linux.rollout_step:
        step: pin
      run_once: true # noqa: run-once[task]

    - name: Find what would fail
      imagefleet.linux.rollout_step:
        step: rehearse
        settings: "{{ __rollout_settings }}"

    - name: Plan the waves
      imagefleet.linux.rollout_step:
        step: plan
      run_once: true # noqa: run-once[task]
      register: __rollout_plan

    - name: Download the new version
      imagefleet.linux.rollout_step:
        step: stage
        settings: "{{ __rollout_settings }}"
      throttle: "{{ rollout_parallel_downloads }}"
      when: __rollout_plan.stage

    - name: Run the waves
      ansible.builtin.include_tasks: group.yml
      loop: "{{ __rollout_plan.wave_groups }}"
      loop_control:
        loop_var: __rollout_group

    - name: Plan the way back after a halt
      imagefleet.linux.rollout_step:
        step: plan_return
      run_once: true # noqa: run-once[task]
      register: __rollout_plan

    - name: Take updated hosts back
      ansible.builtin.include_tasks: group.yml
      loop: "{{ __rollout_plan.wave_groups }}"
      loop_control:
        loop_var: __rollout_group

    - name: Write the report
      imagefleet.linux.rollout_step:
        step: report
      run_once: true # noqa: run-once[task]
      register: rollout_report

    - name: Fail each host that is not where it should be
      imagefleet.linux.rollout_step:
        step: conclude
        settings:
          mode: "{{ rollout_mode }}"
      register: rollout_result
