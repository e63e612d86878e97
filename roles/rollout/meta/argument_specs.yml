---
# Written by `make docs` from plugins/plugin_utils/_role_table. Change the table, not this file.
argument_specs:
  main:
    short_description: Take a fleet to a new version in waves, and back when it is bad
    version_added: 1.0.0
    author: The imagefleet.linux contributors
    description:
      - Surveys the hosts, pins one version for each image, downloads it everywhere, and then switches
        and checks the hosts wave by wave. A host that fails its checks goes back to its previous version.
      - The role's last task fails every host that is not where it should be. It registers C(rollout_result)
        for each host and C(rollout_report) for the run.
      - 'These must be the same for all hosts of a run, or it is refused: C(rollout_mode), C(rollout_waves),
        C(rollout_max_failures), C(rollout_max_down), C(rollout_look_beyond_limit), C(rollout_soak), C(rollout_pause),
        C(rollout_revert_on_halt), C(rollout_stop_after_wave), C(rollout_gate_tasks), C(rollout_notify_tasks),
        C(rollout_plan_file), C(rollout_approved_plan), C(rollout_parallel_downloads), C(rollout_report_dir),
        C(rollout_alerts), C(rollout_metrics_file) and C(rollout_webhook). All others may differ from
        host to host.'
      - A list or a mapping may also be given as text, as C(-e) and INI inventories do. A variable that
        is empty has its default. The role checks the values itself, which is why they have the type C(raw)
        here.
    options:
      rollout_mode:
        description: V(rollout) updates, V(stage) only downloads, and V(rollback) returns hosts to their
          previous version. V(apply) gives them the features, keys, definitions, components and extensions
          that their variables declare.
        type: raw
        default: rollout
      rollout_apply:
        description: A rollout of a version also applies what is declared, with one drain, one reboot
          and one verdict.
        type: raw
        default: false
      rollout_version:
        description: The version to go to, for the hosts that have this variable. Quote it. The others
          go to the newest version that the repository offers to all of them.
        type: raw
      rollout_channel:
        description: A name, such as V(stable). Hosts of an image pick their version together, and share
          a canary, only within one channel. What a host is offered still depends on its own definitions.
        type: raw
        version_added: 1.2.0
      rollout_min_age:
        description: Seconds for which a release must have been published before it is picked. C(rollout_version)
          overrides it.
        type: raw
        default: 0
        version_added: 1.2.0
      rollout_plan_file:
        description: A file on the controller to which the plan is written as JSON, also in check mode.
        type: raw
        version_added: 1.2.0
      rollout_approved_plan:
        description: A file that C(rollout_plan_file) has written. The run keeps to its versions, hashes
          and order, and leaves alone a host that is not in it or whose starting point has changed.
        type: raw
        version_added: 1.2.0
      rollout_may_be_off:
        description: If the host does not answer at the start, it is deferred and is no failure. It still
          counts as down.
        type: raw
        default: false
        version_added: 1.2.0
      rollout_fail_on_deferred:
        description: Whether a deferred host fails the role's last task. The report is not clean either
          way.
        type: raw
        default: true
        version_added: 1.2.0
      rollout_skip_unmanaged:
        description: 'List the host and pass it over if it is not image-based: it has no C(IMAGE_ID) and
          no definitions.'
        type: raw
        default: false
        version_added: 1.2.0
      rollout_via:
        description: A list of versions that no host may skip. Each that lies on a host's way is booted
          and checked before the next. The repository's stepping stones are added to it.
        type: raw
        default: []
        version_added: 1.1.0
      rollout_with_components:
        description: A list of sysupdate components that are updated together with the OS, and go back
          with it.
        type: raw
        default: []
        version_added: 1.1.0
      rollout_component:
        description: The sysupdate component to update, instead of the OS.
        type: raw
      rollout_root:
        description: The directory to treat as the host's root file system. By default C(sysupdate_root),
          else C(/).
        type: raw
      rollout_transfer_options:
        description: A mapping of the options of M(imagefleet.linux.sysupdate_transfer) that select and
          fetch transfers, such as C(keyring) or C(mirrors). By default C(sysupdate_download).
        type: raw
      rollout_retry_bad:
        description: Try a version that was marked bad on the host, or that has failed its canary.
        type: raw
        default: false
      rollout_tolerate:
        description: A list of the risks that are only warned of, out of V(no_guard), V(timer), V(no_fallback),
          V(lost_extensions), V(sealed_disk) and V(inhibitor). Any other fails the host in the survey,
          or in the last case defers it.
        type: raw
        default:
          - no_guard
      rollout_next_release:
        description: A mapping of the os-release fields in which the new version differs, for judging
          extensions.
        type: raw
        default: {}
      rollout_parallel_downloads:
        description: How many hosts download at once. Ansible's forks limit this too.
        type: raw
        default: 10
      rollout_stage_timeout:
        description: Seconds after which a host that is still downloading counts as unreachable.
        type: raw
        default: 14400
      rollout_progress_interval:
        description: Seconds between lines of download progress. 0 prints none.
        type: raw
        default: 15
      rollout_waves:
        description: A list of the largest size of each wave, as counts or percentages of the hosts to
          update. The last one repeats. The first wave is the canary, taken from each image, unless it
          is V(100%).
        type: raw
        default:
          - 1
          - 10%
          - 25%
      rollout_priority:
        description: Hosts with a lower number go first, so the canary is one of those with the lowest.
        type: raw
        default: 0
        version_added: 1.1.0
      rollout_stop_after_wave:
        description: End in good order after the wave with this number. The same command without it goes
          on.
        type: raw
        version_added: 1.1.0
      rollout_max_down:
        description: How many hosts may be out of service at once, as a count or a percentage of all hosts.
          It includes those that are unreachable or unhealthy. Without it, as many hosts are worked on
          at once as Ansible has forks.
        type: raw
        version_added: 1.1.0
      rollout_max_failures:
        description: The run halts when more hosts than this count, or percentage of all hosts, have failed.
        type: raw
        default: 0
      rollout_failure_domain:
        description: The name of the host variable, such as C(rack), that holds a host's failure domain.
        type: raw
      rollout_max_down_per_domain:
        description: How many hosts of one failure domain may be down at once. The lowest among its hosts
          holds.
        type: raw
        default: 1
      rollout_look_beyond_limit:
        description: Also read the hosts of a failure domain that C(--limit) leaves out, and count those
          that are down. They are never changed.
        type: raw
        default: true
        version_added: 1.2.0
      rollout_windows:
        description: A list of the times at which a host may be taken out of service. Each has C(start)
          and C(end), and optionally C(days) and C(timezone). With none, any time will do.
        type: raw
        default: []
      rollout_timezone:
        description: The IANA time zone of windows that name none.
        type: raw
        default: UTC
      rollout_soak:
        description: Seconds that updated hosts serve before their health checks run again and the run
          goes on.
        type: raw
        default: 0
      rollout_pause:
        description: Seconds to wait between waves.
        type: raw
        default: 0
      rollout_revert_on_halt:
        description: When the run halts, take back the hosts that it updated.
        type: raw
        default: false
      rollout_drain_tasks:
        description: A file of tasks that take a host out of service. They must be safe to run twice.
        type: raw
      rollout_undrain_tasks:
        description: A file of tasks that put a host back in service. They must be safe to run twice.
        type: raw
      rollout_gate_tasks:
        description: A file of tasks that run once before each wave, on the controller. Their failure
          halts the run.
        type: raw
        version_added: 1.1.0
      rollout_notify_tasks:
        description: A file of tasks that run once after each wave and at the end, on the controller.
          Their failure is a warning.
        type: raw
        version_added: 1.1.0
      rollout_kubernetes:
        description: Drain the host's node with kubectl, wait until it is Ready after the reboot, and
          uncordon it. V(true), or a mapping with any of C(kubeconfig), C(context), C(server), C(token),
          C(ca_path), C(kubectl), C(node), C(timeout), C(ready_timeout), C(delete_emptydir_data), C(force),
          C(grace_period) and C(pod_selector).
        type: raw
        version_added: 1.1.0
        options:
          kubeconfig:
            description: A file on the controller, in place of the one that kubectl would read.
            type: raw
          context:
            description: The context, in place of the current one.
            type: raw
          server:
            description: The URL of the API server, in place of that of the context.
            type: raw
          token:
            description: A bearer token, in place of the user of the context.
            type: raw
          ca_path:
            description: A file on the controller with the certificate of a private CA.
            type: raw
          kubectl:
            description: The program on the controller.
            type: raw
            default: kubectl
          node:
            description: The node's name. Without it, that is the host's name in lower case.
            type: raw
          timeout:
            description: Seconds that a drain may take, with all its tries.
            type: raw
            default: 600
          ready_timeout:
            description: Seconds that the node may take to become Ready.
            type: raw
            default: 300
          delete_emptydir_data:
            description: Evict pods with local data, which is lost.
            type: raw
            default: false
          force:
            description: Evict pods that no controller will start again.
            type: raw
            default: false
          grace_period:
            description: Seconds that a pod gets to end, in place of its own.
            type: raw
          pod_selector:
            description: Evict only the pods with these labels, as in V(app!=storage).
            type: raw
      rollout_alerts:
        description: Start no wave while Prometheus has a matching alert firing, and halt when one starts
          during the soak. A mapping with C(url), and any of C(match), C(ignore), C(wait), C(token), C(ca_path)
          and C(timeout).
        type: raw
        version_added: 1.1.0
        options:
          url:
            description: The address. It may hold a user name and password.
            type: raw
            required: true
          token:
            description: It is sent as a bearer token.
            type: raw
          ca_path:
            description: A file on the controller with the certificate of a private CA.
            type: raw
          timeout:
            description: Seconds for which Prometheus is asked until it answers.
            type: raw
            default: 30
          match:
            description: A list of the names or labels of the alerts that count. Without it, all do.
            type: raw
          ignore:
            description: A list of the names or labels of the alerts that do not count.
            type: raw
          wait:
            description: Seconds to wait for an all-clear before a wave.
            type: raw
            default: 300
      rollout_metrics_file:
        description: A file on the controller that gets metrics of the run and its hosts, in Prometheus's
          text format.
        type: raw
        version_added: 1.1.0
      rollout_webhook:
        description: A URL that gets a JSON message at the start, after each wave, on a halt and at the
          end, or a mapping with C(url) and any of C(token), C(ca_path) and C(timeout). The URL is never
          printed.
        type: raw
        version_added: 1.1.0
        options:
          url:
            description: The address. It may hold a user name and password.
            type: raw
            required: true
          token:
            description: It is sent as a bearer token.
            type: raw
          ca_path:
            description: A file on the controller with the certificate of a private CA.
            type: raw
          timeout:
            description: Seconds to wait for an answer.
            type: raw
            default: 10
      rollout_health_checks:
        description: A list of checks, each with one of C(unit), C(url), C(command) and C(tasks). With
          none, a unit that has failed now and had not before is unhealthy.
        type: raw
        default: []
      rollout_health_retries:
        description: How often a failed check is tried again, unless it says otherwise.
        type: raw
        default: 5
      rollout_health_delay:
        description: Seconds between those tries.
        type: raw
        default: 5
      rollout_log_command:
        description: A shell command whose output is saved as a bad host's log, instead of the journal
          of the failed boot.
        type: raw
      rollout_reboot:
        description: Whether the new version needs a reboot. By default the OS does and a component does
          not.
        type: raw
      rollout_reboot_command:
        description: The shell command that reboots a host, run on it.
        type: raw
        default: systemctl reboot
      rollout_reboot_tasks:
        description: A file of tasks that reboot a host, instead of that command.
        type: raw
      rollout_reboot_timeout:
        description: Seconds that one reboot may take. Also the limit for any other step on a host, besides
          downloads and checks.
        type: raw
        default: 600
      rollout_boot_tasks:
        description: For other boot loaders, a file of tasks that make C(rollout_context.version) boot
          once, good or bad, as C(rollout_context.boot_state) says.
        type: raw
      rollout_guard:
        description: 'How the new version is given the timer that reboots it unless it is confirmed: V(auto),
          V(credentials), V(etc) or V(none).'
        type: raw
        default: auto
      rollout_guard_deadline:
        description: Seconds after its boot at which an unconfirmed host goes back by itself.
        type: raw
        default: 600
      rollout_refresh:
        description: A list of the kinds of extension, V(sysext) and V(confext), to merge again when there
          is no reboot.
        type: raw
        default:
          - sysext
      rollout_restart_units:
        description: A list of the units to restart when there is no reboot.
        type: raw
        default: []
      rollout_report_dir:
        description: The directory on the controller for reports and logs, relative to the working directory.
        type: raw
        default: rollout-reports
