"""A real control plane on loopback. Only the kubelets are a stand-in, which runs no containers."""

import json
import os
import threading
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import requests

from support.docs_pages import saved_files
from support.servers import Certificates, free_port
from support.services.daemons import Daemons
from support.tools import CHECKOUT, run

GUIDE = CHECKOUT / "docs/kubernetes.md"
PODS = "api/v1/namespaces/default/pods"
LEASES = "apis/coordination.k8s.io/v1/namespaces/kube-node-lease/leases"
_APPS = "apis/apps/v1/namespaces/default"
_BUDGETS = "apis/policy/v1/namespaces/default/poddisruptionbudgets"
_CONTROLLERS = "disruption,replicaset,daemonset,serviceaccount,nodelifecycle"
_ROOM = {"cpu": "8", "memory": "8Gi", "pods": "100"}


@dataclass
class Kubelet:
    """`state` gives whether the node is Ready, and its boot ID. None is a kubelet that is not running."""

    state: Any
    reported: Any = None


class Cluster(Daemons):
    """`kubeconfig` is the administrator's. `token` is that of the guide's account, which may do only what it must."""

    def start(self):
        home, certificates = self.directory, Certificates(self.directory)
        etcd, peer, port = f"http://127.0.0.1:{free_port()}", f"http://127.0.0.1:{free_port()}", free_port()
        self.url, self.ca, self.kubeconfig = f"https://127.0.0.1:{port}", str(certificates.ca), str(home / "kubeconfig")
        self.kubelets, self.boots, self._lock, self._session = {}, [], threading.RLock(), requests.Session()
        self._session.headers["Authorization"], self._session.trust_env = "Bearer admin-token", False
        (home / "tokens.csv").write_text("admin-token,admin,1,system:masters\n")
        (home / "kubeconfig").write_text(json.dumps(self._configuration()))
        self.spawn(
            "etcd",
            *(f"--data-dir={home}/etcd", f"--listen-client-urls={etcd}", f"--advertise-client-urls={etcd}"),
            *(
                f"--listen-peer-urls={peer}",
                f"--initial-advertise-peer-urls={peer}",
                f"--initial-cluster=default={peer}",
            ),
        )
        key = f"{certificates.server}.key"
        self.spawn(
            "kube-apiserver",
            *(f"--etcd-servers={etcd}", "--bind-address=127.0.0.1", f"--secure-port={port}", "--watch-cache=false"),
            *("--advertise-address=127.0.0.1", "--endpoint-reconciler-type=none", "--authorization-mode=RBAC"),
            *(f"--tls-cert-file={certificates.server}", f"--tls-private-key-file={key}", f"--cert-dir={home}"),
            *(f"--service-account-key-file={certificates.server}", f"--service-account-signing-key-file={key}"),
            *(f"--service-account-issuer={self.url}", f"--token-auth-file={home}/tokens.csv"),
            "--service-cluster-ip-range=10.0.0.0/24",
        )
        self.wait_until(lambda: self._session.get(f"{self.url}/readyz", verify=self.ca).ok)
        client = (f"--kubeconfig={self.kubeconfig}", "--secure-port=0", "--leader-elect=false")
        self.spawn(
            "kube-controller-manager", *client, f"--controllers={_CONTROLLERS}", "--node-monitor-grace-period=1h"
        )
        self.spawn("kube-scheduler", *client)
        self.kubectl("apply", "--validate=false", "--filename=-", input=saved_files(GUIDE)["rollout-account.yml"])
        self.token = self.kubectl("create", "token", "rollout", "--namespace=kube-system", "--duration=6h").strip()
        self.wait_until(lambda: self.api("GET", "api/v1/namespaces/default/serviceaccounts")["items"])
        self.repeat(self._act_as_kubelets, 1)

    def _configuration(self):
        return {
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "production",
            "clusters": [{"name": "one", "cluster": {"server": self.url, "certificate-authority": self.ca}}],
            "users": [{"name": "admin", "user": {"token": "admin-token"}}],
            "contexts": [{"name": "production", "context": {"cluster": "one", "user": "admin"}}],
        }

    def kubectl(self, *arguments, **options):
        environment = {**os.environ, "KUBECONFIG": self.kubeconfig, "KUBECACHEDIR": str(self.directory / "cache")}
        return run("kubectl", *arguments, env=environment, **options).stdout

    def api(self, method, path, body=None):
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        with self._lock:
            answer = self._session.request(
                method, f"{self.url}/{path}", json=body, headers={"Content-Type": kind}, verify=self.ca
            )
        assert answer.ok or (answer.status_code == 404 and method != "POST"), answer.text
        return answer.json()

    def add_node(self, name, state=lambda: (True, "boot-1"), role=None):
        with self._lock:
            labels = {"name": name, **({f"node-role.kubernetes.io/{role}": ""} if role else {})}
            self.api("POST", "api/v1/nodes", {"metadata": {"name": name, "labels": labels}})
            self.api("POST", LEASES, {"metadata": {"name": name}, "spec": {"holderIdentity": name}})
            self.kubelets[name] = Kubelet(state)
            self._act_as_kubelets()

    def set_state(self, name, state):
        with self._lock:
            self.kubelets[name].state = lambda: state
            self._act_as_kubelets()

    def add_pods(self, name, *, kind="replicasets", replicas=1, node=None, local_data=False):
        """Returns when they run. With no `kind`, it is one pod without a controller."""
        spec = {"containers": [{"name": "app", "image": "app"}], "nodeSelector": {"name": node} if node else {}}
        spec["volumes"] = [{"name": "data", "emptyDir": {}}] * local_data
        template = {"metadata": {"name": name, "labels": {"app": name}}, "spec": spec}
        if kind:
            count = {"replicas": replicas} if kind == "replicasets" else {}
            wanted = {"selector": {"matchLabels": {"app": name}}, "template": template, **count}
            self.api("POST", f"{_APPS}/{kind}", {"metadata": {"name": name}, "spec": wanted})
        else:
            self.api("POST", PODS, template)
        self.wait_until(lambda: sum(pod.startswith(name) for pod in self.running_pods()) == replicas)

    def add_budget(self, name, selector, least):
        self.api("POST", _BUDGETS, {"metadata": {"name": name}, "spec": {"selector": selector, "minAvailable": least}})
        self.wait_until(lambda: self.api("GET", f"{_BUDGETS}/{name}")["status"].get("observedGeneration"))

    def running_pods(self, node=None):
        pods = (pod for pod in self.api("GET", PODS)["items"] if pod["status"]["phase"] == "Running")
        return sorted(pod["metadata"]["name"] for pod in pods if node in (None, pod["spec"]["nodeName"]))

    def node(self, name):
        return self.api("GET", f"api/v1/nodes/{name}")

    def cordoned(self):
        nodes = self.api("GET", "api/v1/nodes")["items"]
        return [node["metadata"]["name"] for node in nodes if node["spec"].get("unschedulable")]

    def clear(self):
        with self._lock:
            self.kubelets.clear()
            self.boots.clear()
            for path in (f"{_APPS}/replicasets", f"{_APPS}/daemonsets", _BUDGETS, "api/v1/nodes", LEASES):
                self.api("DELETE", path)
        self.wait_until(lambda: not self.api("DELETE", PODS, {"gracePeriodSeconds": 0}).get("items"))

    def _act_as_kubelets(self):
        """Notes in `boots` the node, all cordoned nodes and the node's pods, each time that one has rebooted."""
        with self._lock:
            alive = set()
            for name, kubelet in self.kubelets.items():
                if (state := kubelet.state()) and state != kubelet.reported:
                    if kubelet.reported and kubelet.reported[1] != state[1]:
                        self.boots.append((name, self.cordoned(), self.running_pods(name)))
                    ready = {"type": "Ready", "status": str(state[0])}
                    status = {"conditions": [ready], "nodeInfo": {"bootID": state[1]}, "allocatable": _ROOM}
                    self.api("PATCH", f"api/v1/nodes/{name}/status", {"status": {**status, "capacity": _ROOM}})
                    kubelet.reported = state
                if state:
                    alive.add(name)
                    # A host's clock need not agree with that of the controller.
                    renewed = f"{datetime.now() - timedelta(days=1):%Y-%m-%dT%H:%M:%S.%fZ}"
                    self.api("PATCH", f"{LEASES}/{name}", {"spec": {"renewTime": renewed}})
            for pod in self.api("GET", PODS)["items"] if alive else ():
                path = f"{PODS}/{pod['metadata']['name']}"
                if pod["spec"].get("nodeName") not in alive:
                    continue
                if "deletionTimestamp" in pod["metadata"]:
                    self.api("DELETE", path, {"gracePeriodSeconds": 0})
                elif pod["status"]["phase"] != "Running":
                    status = {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}
                    self.api("PATCH", f"{path}/status", {"status": status})
