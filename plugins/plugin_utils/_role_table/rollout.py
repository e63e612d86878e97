"""The rows of the role rollout."""

from __future__ import annotations

from ...module_utils._sysext.definitions.kinds import KINDS
from .._variables import (
    Variable,
    as_boolean,
    as_exact_text,
    as_integer,
    as_list,
    as_mapping,
    as_names,
    as_number,
    as_options,
    as_positive,
    as_text,
    as_version,
    list_of,
    one_of,
    some_of,
)
from . import services

SUMMARY = "Take a fleet to a new version in waves, and back when it is bad"
ADDED = "1.0.0"
DESCRIPTION = (
    "Surveys the hosts, pins one version for each image, downloads it everywhere, and then switches and checks the "
    "hosts wave by wave. A host that fails its checks goes back to its previous version.",
    "The role's last task fails every host that is not where it should be. It registers C(rollout_result) for each "
    "host and C(rollout_report) for the run.",
    "These must be the same for all hosts of a run, or it is refused: C(rollout_mode), C(rollout_waves), "
    "C(rollout_max_failures), C(rollout_max_down), C(rollout_look_beyond_limit), C(rollout_soak), C(rollout_pause), "
    "C(rollout_revert_on_halt), C(rollout_stop_after_wave), C(rollout_gate_tasks), C(rollout_notify_tasks), "
    "C(rollout_plan_file), C(rollout_approved_plan), "
    "C(rollout_parallel_downloads), C(rollout_report_dir), C(rollout_alerts), C(rollout_metrics_file) and "
    "C(rollout_webhook). All others may differ from host to host.",
)


# Every role loads this table, and only a rollout needs the code of a trial.
def _risks(value: object, name: str) -> object:
    from ...module_utils._trial.protocol import Risk

    return some_of(*Risk.choices())(value, name)


def _guard(value: object, name: str) -> str:
    from ...module_utils._trial.protocol import GuardSetting

    return one_of(*GuardSetting.choices())(value, name)


VARIABLES = {
    "rollout_mode": Variable(
        one_of("rollout", "stage", "rollback", "apply"),
        "V(rollout) updates, V(stage) only downloads, and V(rollback) returns hosts to their previous version. "
        "V(apply) gives them the features, keys, definitions, components and extensions that their variables declare.",
        default="rollout",
    ),
    "rollout_apply": Variable(
        as_boolean,
        "A rollout of a version also applies what is declared, with one drain, one reboot and one verdict.",
        default=False,
    ),
    "rollout_version": Variable(
        as_version,
        "The version to go to, for the hosts that have this variable. Quote it. The others go to the newest version "
        "that the repository offers to all of them.",
    ),
    "rollout_channel": Variable(
        as_exact_text,
        "A name, such as V(stable). Hosts of an image pick their version together, and share a canary, only within "
        "one channel. What a host is offered still depends on its own definitions.",
        added="1.2.0",
    ),
    "rollout_min_age": Variable(
        as_number,
        "Seconds for which a release must have been published before it is picked. C(rollout_version) overrides it.",
        default=0,
        added="1.2.0",
    ),
    "rollout_plan_file": Variable(
        as_text, "A file on the controller to which the plan is written as JSON, also in check mode.", added="1.2.0"
    ),
    "rollout_approved_plan": Variable(
        as_text,
        "A file that C(rollout_plan_file) has written. The run keeps to its versions, hashes and order, and leaves "
        "alone a host that is not in it or whose starting point has changed.",
        added="1.2.0",
    ),
    "rollout_may_be_off": Variable(
        as_boolean,
        "If the host does not answer at the start, it is deferred and is no failure. It still counts as down.",
        default=False,
        added="1.2.0",
    ),
    "rollout_fail_on_deferred": Variable(
        as_boolean,
        "Whether a deferred host fails the role's last task. The report is not clean either way.",
        default=True,
        added="1.2.0",
    ),
    "rollout_skip_unmanaged": Variable(
        as_boolean,
        "List the host and pass it over if it is not image-based: it has no C(IMAGE_ID) and no definitions.",
        default=False,
        added="1.2.0",
    ),
    "rollout_via": Variable(
        list_of(as_version),
        "A list of versions that no host may skip. Each that lies on a host's way is booted and checked before the "
        "next. The repository's stepping stones are added to it.",
        default=[],
        added="1.1.0",
    ),
    "rollout_with_components": Variable(
        as_names,
        "A list of sysupdate components that are updated together with the OS, and go back with it.",
        default=[],
        added="1.1.0",
    ),
    "rollout_component": Variable(as_text, "The sysupdate component to update, instead of the OS."),
    "rollout_root": Variable(
        as_text,
        "The directory to treat as the host's root file system. By default C(sysupdate_root), else C(/).",
        default="{{ sysupdate_root | default('/', true) }}",
    ),
    "rollout_transfer_options": Variable(
        as_options,
        "A mapping of the options of M(imagefleet.linux.sysupdate_transfer) that select and fetch transfers, such as "
        "C(keyring) or C(mirrors). By default C(sysupdate_download).",
        default="{{ sysupdate_download | default({}, true) }}",
    ),
    "rollout_retry_bad": Variable(
        as_boolean, "Try a version that was marked bad on the host, or that has failed its canary.", default=False
    ),
    "rollout_tolerate": Variable(
        _risks,
        "A list of the risks that are only warned of, out of V(no_guard), V(timer), V(no_fallback), "
        "V(lost_extensions), V(sealed_disk) and V(inhibitor). Any other fails the host in the survey, or in the last "
        "case defers it.",
        default=["no_guard"],
    ),
    "rollout_next_release": Variable(
        as_mapping,
        "A mapping of the os-release fields in which the new version differs, for judging extensions.",
        default={},
    ),
    "rollout_parallel_downloads": Variable(
        as_number, "How many hosts download at once. Ansible's forks limit this too.", default=10
    ),
    "rollout_stage_timeout": Variable(
        as_positive, "Seconds after which a host that is still downloading counts as unreachable.", default=14400
    ),
    "rollout_progress_interval": Variable(
        as_number, "Seconds between lines of download progress. 0 prints none.", default=15
    ),
    "rollout_waves": Variable(
        as_list,
        "A list of the largest size of each wave, as counts or percentages of the hosts to update. The last one "
        "repeats. The first wave is the canary, taken from each image, unless it is V(100%).",
        default=[1, "10%", "25%"],
    ),
    "rollout_priority": Variable(
        as_integer,
        "Hosts with a lower number go first, so the canary is one of those with the lowest.",
        default=0,
        added="1.1.0",
    ),
    "rollout_stop_after_wave": Variable(
        as_positive,
        "End in good order after the wave with this number. The same command without it goes on.",
        added="1.1.0",
    ),
    "rollout_max_down": Variable(
        as_text,
        "How many hosts may be out of service at once, as a count or a percentage of all hosts. It includes those "
        "that are unreachable or unhealthy. Without it, as many hosts are worked on at once as Ansible has forks.",
        added="1.1.0",
    ),
    "rollout_max_failures": Variable(
        as_text, "The run halts when more hosts than this count, or percentage of all hosts, have failed.", default=0
    ),
    "rollout_failure_domain": Variable(
        as_text, "The name of the host variable, such as C(rack), that holds a host's failure domain."
    ),
    "rollout_max_down_per_domain": Variable(
        as_positive,
        "How many hosts of one failure domain may be down at once. The lowest among its hosts holds.",
        default=1,
    ),
    "rollout_look_beyond_limit": Variable(
        as_boolean,
        "Also read the hosts of a failure domain that C(--limit) leaves out, and count those that are down. They are "
        "never changed.",
        default=True,
        added="1.2.0",
    ),
    "rollout_windows": Variable(
        as_list,
        "A list of the times at which a host may be taken out of service. Each has C(start) and C(end), and "
        "optionally C(days) and C(timezone). With none, any time will do.",
        default=[],
    ),
    "rollout_timezone": Variable(as_text, "The IANA time zone of windows that name none.", default="UTC"),
    "rollout_soak": Variable(
        as_number,
        "Seconds that updated hosts serve before their health checks run again and the run goes on.",
        default=0,
    ),
    "rollout_pause": Variable(as_number, "Seconds to wait between waves.", default=0),
    "rollout_revert_on_halt": Variable(
        as_boolean, "When the run halts, take back the hosts that it updated.", default=False
    ),
    "rollout_drain_tasks": Variable(
        as_text, "A file of tasks that take a host out of service. They must be safe to run twice."
    ),
    "rollout_undrain_tasks": Variable(
        as_text, "A file of tasks that put a host back in service. They must be safe to run twice."
    ),
    "rollout_gate_tasks": Variable(
        as_text,
        "A file of tasks that run once before each wave, on the controller. Their failure halts the run.",
        added="1.1.0",
    ),
    "rollout_notify_tasks": Variable(
        as_text,
        "A file of tasks that run once after each wave and at the end, on the controller. Their failure is a warning.",
        added="1.1.0",
    ),
    "rollout_kubernetes": Variable(
        services.read_kubernetes,
        "Drain the host's node with kubectl, wait until it is Ready after the reboot, and uncordon it. V(true), or a "
        "mapping with any of C(kubeconfig), C(context), C(server), C(token), C(ca_path), C(kubectl), C(node), "
        "C(timeout), C(ready_timeout), C(delete_emptydir_data), C(force), C(grace_period) and C(pod_selector).",
        added="1.1.0",
        keys=services.KUBERNETES,
    ),
    "rollout_alerts": Variable(
        services.url_or(services.ALERTS),
        "Start no wave while Prometheus has a matching alert firing, and halt when one starts during the soak. A "
        "mapping with C(url), and any of C(match), C(ignore), C(wait), C(token), C(ca_path) and C(timeout).",
        added="1.1.0",
        keys=services.ALERTS,
    ),
    "rollout_metrics_file": Variable(
        services.read_path,
        "A file on the controller that gets metrics of the run and its hosts, in Prometheus's text format.",
        added="1.1.0",
    ),
    "rollout_webhook": Variable(
        services.url_or(services.WEBHOOK),
        "A URL that gets a JSON message at the start, after each wave, on a halt and at the end, or a mapping with "
        "C(url) and any of C(token), C(ca_path) and C(timeout). The URL is never printed.",
        added="1.1.0",
        keys=services.WEBHOOK,
    ),
    "rollout_health_checks": Variable(
        as_list,
        "A list of checks, each with one of C(unit), C(url), C(command) and C(tasks). With none, a unit that has "
        "failed now and had not before is unhealthy.",
        default=[],
    ),
    "rollout_health_retries": Variable(
        as_number, "How often a failed check is tried again, unless it says otherwise.", default=5
    ),
    "rollout_health_delay": Variable(as_number, "Seconds between those tries.", default=5),
    "rollout_log_command": Variable(
        as_text, "A shell command whose output is saved as a bad host's log, instead of the journal of the failed boot."
    ),
    "rollout_reboot": Variable(
        as_boolean,
        "Whether the new version needs a reboot. By default the OS does and a component does not.",
        default="{{ not rollout_component }}",
    ),
    "rollout_reboot_command": Variable(
        as_text, "The shell command that reboots a host, run on it.", default="systemctl reboot"
    ),
    "rollout_reboot_tasks": Variable(as_text, "A file of tasks that reboot a host, instead of that command."),
    "rollout_reboot_timeout": Variable(
        as_positive,
        "Seconds that one reboot may take. Also the limit for any other step on a host, besides downloads and checks.",
        default=600,
    ),
    "rollout_boot_tasks": Variable(
        as_text,
        "For other boot loaders, a file of tasks that make C(rollout_context.version) boot once, good or bad, as "
        "C(rollout_context.boot_state) says.",
    ),
    "rollout_guard": Variable(
        _guard,
        "How the new version is given the timer that reboots it unless it is confirmed: V(auto), V(credentials), "
        "V(etc) or V(none).",
        default="auto",
    ),
    "rollout_guard_deadline": Variable(
        as_positive, "Seconds after its boot at which an unconfirmed host goes back by itself.", default=600
    ),
    "rollout_refresh": Variable(
        some_of(*KINDS),
        "A list of the kinds of extension, V(sysext) and V(confext), to merge again when there is no reboot.",
        default=["sysext"],
    ),
    "rollout_restart_units": Variable(as_names, "A list of the units to restart when there is no reboot.", default=[]),
    "rollout_report_dir": Variable(
        as_text,
        "The directory on the controller for reports and logs, relative to the working directory.",
        default="rollout-reports",
    ),
}
