"""Real Prometheus behind TLS, with alerts that fire as a test says."""

from http.server import BaseHTTPRequestHandler, HTTPServer

import requests
import yaml

from support.servers import Certificates, free_port
from support.services.daemons import Daemons

# Each alert's severity, and for how long it is pending.
_RULES = {"DiskFull": ("critical", "0s"), "NodeDown": ("critical", "0s"), "Chatter": ("info", "0s")}
_RULES["Slow"] = ("critical", "1h")


class Prometheus(Daemons):
    """It scrapes `exposed`, which is a text in its format."""

    exposed = ""

    def __init__(self, directory, *, rules=_RULES):
        super().__init__(directory)
        self._rules = rules

    def start(self):
        prometheus, home = self, self.directory

        class Exporter(BaseHTTPRequestHandler):
            def do_GET(self):
                self.send_response(200)
                self.send_header("Content-Type", "text/plain; version=0.0.4")
                self.end_headers()
                self.wfile.write(prometheus.exposed.encode())

            def log_message(self, *_):
                pass

        target = f"127.0.0.1:{self.serve(HTTPServer(('127.0.0.1', 0), Exporter))}"
        certificates, port = Certificates(home), free_port()
        self.ca, self.url = str(certificates.ca), f"https://127.0.0.1:{port}"
        rules = [
            {"alert": name, "expr": f'last_over_time(trouble{{kind="{name}"}}[5m]) == 1', "for": delay}
            | {"labels": {"severity": severity}}
            for name, (severity, delay) in self._rules.items()
        ]
        files = {
            "rules": {"groups": [{"name": "tests", "rules": rules}]},
            "web": {"tls_server_config": {"cert_file": "server.pem", "key_file": "server.pem.key"}},
            "prometheus": {
                "global": {"scrape_interval": "1s", "evaluation_interval": "1s", "external_labels": {"site": "north"}},
                "rule_files": ["rules.yml"],
                "scrape_configs": [{"job_name": "tests", "static_configs": [{"targets": [target]}]}],
            },
        }
        self._files, self._port = files, port
        self._launch()

    def restart(self, **settings):
        """With these of its global settings changed."""
        self.stop("prometheus")
        self._files["prometheus"]["global"].update(settings)
        self._launch()

    def _launch(self):
        home, port = self.directory, self._port
        for name, content in self._files.items():
            (home / f"{name}.yml").write_text(yaml.safe_dump(content))
        self.spawn(
            "prometheus",
            *(f"--config.file={home}/prometheus.yml", f"--web.config.file={home}/web.yml"),
            *(f"--storage.tsdb.path={home}/data", f"--web.listen-address=127.0.0.1:{port}"),
        )
        self.wait_until(lambda: requests.get(f"{self.url}/-/ready", verify=self.ca).ok)

    def get(self, path, **parameters):
        return requests.get(f"{self.url}/api/v1/{path}", parameters, verify=self.ca).json()["data"]

    def fire(self, *names):
        """Returns when just these alerts are active."""
        self.exposed = "".join(f'trouble{{kind="{name}"}} {int(name in names)}\n' for name in self._rules)
        self.wait_until(lambda: {one["labels"]["alertname"] for one in self.get("alerts")["alerts"]} == set(names))
