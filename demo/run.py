"""The demo: run.py OUTPUT_DIRECTORY. It stays in scratch directories and on loopback, and checks each step."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from scene import HERE, Handler, booted_version, build_host, build_release, partitions, run, serve

LAB = ("lab1", "lab2", "lab3")
WEB = tuple(f"web{number}" for number in range(1, 7))


def heading(text):
    print(f"\n{'=' * 100}\n{text}\n{'=' * 100}", flush=True)


def expect(condition, what):
    if not condition:
        sys.exit(f"The demo failed: expected {what}.")


class Demo:
    def __init__(self, output, gnupg_home):
        self.output, self.gnupg_home = output, gnupg_home
        self.repository, self.hosts = output / "repository", output / "hosts"

    def playbook(self, *arguments, status=0, brief=False):
        """Shows the command and its output, and returns the output. `brief` hides tasks that changed nothing."""
        print(f"\n$ ansible-playbook {' '.join(arguments)}", flush=True)
        variables = {"demo_output": str(self.output), "demo_gnupg_home": self.gnupg_home}
        environment = {
            **os.environ,
            "ANSIBLE_CONFIG": str(HERE / "ansible.cfg"),
            "ANSIBLE_HOME": str(self.output / "ansible"),
            "ANSIBLE_REMOTE_TMP": str(self.output / "ansible/remote"),
            "ANSIBLE_DISPLAY_OK_HOSTS": str(not brief),
            "ANSIBLE_NOCOLOR": "1",
            "no_proxy": "127.0.0.1",
        }
        command = ["ansible-playbook", *arguments, "--extra-vars", json.dumps(variables)]
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with subprocess.Popen(command, cwd=HERE, env=environment, text=True, **pipes) as process:
            lines = []
            for line in process.stdout:
                lines.append(line)
                if line.strip():
                    print(line, end="", flush=True)
        expect(process.returncode == status, f"exit status {status}, not {process.returncode}")
        return "".join(lines)

    def show_slots(self, names):
        print()
        for name in names:
            root = self.hosts / name
            slots = " ".join(slot["name"] for slot in partitions(root))
            kernels = " ".join(sorted(os.listdir(root / "efi/EFI/Linux")))
            print(f"{name} runs {booted_version(root)}   slots: {slots}   ESP: {kernels}", flush=True)

    def publish(self):
        heading("1. Build foobarOS 1 and 2, publish them signed and with deltas, and set up nine hosts that run 1")
        gpg = ("gpg", "--homedir", self.gnupg_home, "--batch")
        run(*gpg, "--passphrase=", "--quick-generate-key", "demo@example.invalid", "ed25519", "sign", "never")
        run(*gpg, "--output", self.output / "release.gpg", "--export")
        first = build_release(self.repository, "1")
        build_release(self.repository, "2")
        self.playbook("publish.yml")
        url = serve(self.repository)
        for name in LAB + WEB:
            build_host(self.hosts / name, "1", first, url, (self.output / "release.gpg").read_bytes())

    def update(self):
        heading("2. Update three hosts: verity, root and kernel go into the spare slots")
        self.show_slots(LAB)
        self.playbook("update.yml")
        self.show_slots(LAB)
        expect(all(partitions(self.hosts / name)[3]["name"] == "foobarOS_2" for name in LAB), "2 in the spare slots")
        payloads = (path for path in self.repository.glob("foobarOS_2*") if "devel" not in path.name)
        whole = len(LAB) * sum(path.stat().st_size for path in payloads)
        fetched = sum(size for name, size in Handler.sent)
        expect(0 < fetched < whole, "the delta to save bytes")
        print(f"\nThe server sent {fetched:,} bytes, manifests and indexes included, in place of {whole:,}.", end=" ")
        print(f"The delta saved {whole - fetched:,} bytes ({100 * (whole - fetched) // whole} %).")
        recap = re.findall(r"changed=(\d+)", self.playbook("update.yml", brief=True))
        expect(recap == ["0"] * len(LAB), "changed=0 on the second run")

    def feature(self):
        heading("3. Turn a feature on from host vars: lab1 has sysupdate_features: [devel]")
        self.playbook("imagefleet.linux.configure", "--limit", "lab", brief=True)
        found = {name: sorted(path.name for path in (self.hosts / name).glob("var/lib/extensions/*/*")) for name in LAB}
        print("", *(f"{name} has: {' '.join(files) or 'no extension'}" for name, files in found.items()), sep="\n")
        expect(found == {"lab1": ["devel_1.raw", "devel_2.raw"], "lab2": [], "lab3": []}, "devel on lab1 alone")

    def roll_out(self, status):
        self.playbook("imagefleet.linux.rollout", "--limit", "web", status=status, brief=True)
        self.show_slots(WEB)
        expect(all(booted_version(self.hosts / name) == "2" for name in WEB), "every host to run 2")
        report = json.loads((self.output / "reports/latest.json").read_text())
        return [host["outcome"] for host in report["hosts"]], self.output / f"reports/{report['id']}.html"

    def good_rollout(self):
        heading(
            "4. Roll 2 out to six hosts in two racks: a canary, then one host of each rack at a time\n"
            "   The reboot is a STAND-IN (demo/stand_in_reboot.py) that picks an entry as systemd-boot would."
        )
        outcomes, page = self.roll_out(status=0)
        expect(outcomes == ["updated"] * len(WEB), "six updated hosts")
        return page

    def apply(self):
        heading("5. Take a feature through the same waves: the web hosts get sysupdate_features__tools: [devel]")
        arguments = ("imagefleet.linux.apply", "--limit", "web", "-e", "sysupdate_features__tools=devel")
        self.playbook(*arguments, "--check", brief=True)
        self.playbook(*arguments, brief=True)
        report = json.loads((self.output / "reports/latest.json").read_text())
        expect([host["outcome"] for host in report["hosts"]] == ["updated"] * len(WEB), "six changed hosts")
        expect(all(list((self.hosts / name).glob("var/lib/extensions/*/devel_2.raw")) for name in WEB), "devel on each")

    def bad_rollout(self):
        heading("6. Publish 3, whose application is broken. The canary goes back, and no other host switches")
        build_release(self.repository, "3", app_status="cannot open its database: schema 3 is unknown")
        self.playbook("publish.yml", brief=True)
        outcomes, page = self.roll_out(status=2)
        expect(outcomes == ["rolled_back"] + ["not_attempted"] * (len(WEB) - 1), "only the canary to be tried")
        return page


def main():
    started, output = time.monotonic(), Path(sys.argv[1]).resolve()
    for part in ("repository", "hosts", "reports", "ansible"):
        shutil.rmtree(output / part, ignore_errors=True)
    output.mkdir(exist_ok=True)
    (output / "release.gpg").unlink(missing_ok=True)
    # The path of gpg-agent's socket has a short limit, which a deep checkout would pass.
    with tempfile.TemporaryDirectory(prefix="gnupg-") as gnupg_home:
        try:
            demo = Demo(output, gnupg_home)
            demo.publish()
            demo.update()
            demo.feature()
            good = demo.good_rollout()
            demo.apply()
            bad = demo.bad_rollout()
        finally:
            run("gpgconf", "--homedir", gnupg_home, "--kill", "all")
    heading(f"Done in {time.monotonic() - started:.0f} seconds. The failure above is the bad release being stopped.")
    print(f"The good rollout: {good}\nThe bad rollout:  {bad}")


if __name__ == "__main__":
    main()
