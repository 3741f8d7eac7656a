"""A stand-in for W&B's service on loopback. It keeps what runs, syncs and reports send, and can refuse them."""

import gzip
import json
import threading
from collections import defaultdict
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@dataclass
class KeptRun:
    fields: dict = field(default_factory=dict)  # of W&B's `upsertBucket`
    lines: dict = field(default_factory=lambda: defaultdict(dict))  # of each streamed file, by their numbers
    exit_code: int | None = None

    @property
    def config(self):
        return {key: entry["value"] for key, entry in json.loads(self.fields["config"]).items()}

    @property
    def history(self):
        return [json.loads(line) for _, line in sorted(self.lines["wandb-history.jsonl"].items())]

    @property
    def summary(self):
        return json.loads(self.lines["wandb-summary.json"][0])


class Service(ThreadingHTTPServer):
    def __init__(self, home):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.requests = 0
        self.runs = defaultdict(KeptRun)  # by their IDs
        self.reports = []
        self.status = {"file_stream": 200, "upsertBucket": 200}
        self.environment = {
            "WANDB_BASE_URL": f"http://127.0.0.1:{self.server_port}",
            "WANDB_API_KEY": "0" * 40,
            "WANDB_ERROR_REPORTING": "false",
            "NETRC": str(home / "netrc"),
            **{f"WANDB_{name}_DIR": str(home) for name in ("CONFIG", "CACHE", "DATA")},
        }
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def answer(self, path, body):
        """Returns the status and the contents of the reply."""
        self.requests += 1
        if path.endswith("/file_stream"):
            if self.status["file_stream"] == 200:
                self._keep_stream(self.runs[path.split("/")[-2]], body)
            return self.status["file_stream"], {}
        query = body.get("query", "")
        if "upsertBucket" in query and self.status["upsertBucket"] != 200:
            return self.status["upsertBucket"], {}
        return 200, {"data": self._data(query, body.get("variables") or {})}

    def _keep_stream(self, run, body):
        for name, part in (body.get("files") or {}).items():
            run.lines[name].update(enumerate(part["content"], start=part["offset"]))
        if body.get("complete"):
            run.exit_code = body.get("exitcode")

    def _data(self, query, given):
        if "upsertBucket" in query:
            name = given.get("name") or given["id"]
            fields = self.runs[name].fields
            fields.update({key: value for key, value in given.items() if value is not None})
            project = {
                "id": "p",
                "name": fields.get("project"),
                "entity": {"id": "e", "name": fields.get("entity", "team")},
            }
            bucket = {"id": name, "name": name, "displayName": fields.get("displayName"), "project": project}
            return {"upsertBucket": {"bucket": bucket, "inserted": True}}
        if "createRunFiles" in query:
            return {"createRunFiles": {"runID": "r", "uploadHeaders": [], "files": []}}
        if "upsertView" in query:
            self.reports.append(json.loads(given["spec"]))
            view = {"id": "v", "name": "n", "displayName": given["displayName"], "spec": given["spec"]}
            return {"upsertView": {"view": view | {"project": {"name": "p", "entityName": "team"}}, "inserted": True}}
        if "upsertModel" in query:
            return {"upsertModel": {"project": {"name": "p"}, "model": {"name": "p"}, "inserted": True}}
        if "models(" in query:
            return {"models": {"pageInfo": {"endCursor": None, "hasNextPage": False}, "edges": []}}
        if "viewer" in query:
            names = {"id": "u", "entity": "team", "username": "u", "name": "u", "email": "u@example.invalid"}
            rest = {"admin": False, "flags": "{}", "deletedAt": None, "teams": {"edges": []}, "apiKeys": {"edges": []}}
            return {"viewer": names | rest}
        return {}


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        sent = self.rfile.read(int(self.headers.get("Content-Length") or 0))
        body = gzip.decompress(sent) if self.headers.get("Content-Encoding") == "gzip" else sent
        status, reply = self.server.answer(self.path, json.loads(body or "{}"))
        data = json.dumps(reply).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *_):
        pass
