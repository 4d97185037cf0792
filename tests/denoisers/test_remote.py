import base64
import hashlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import pytest
import wandb
from huggingface_hub import constants

import costa

FIXTURE = Path(__file__).parents[1] / "fixtures" / "contractive-v1.safetensors"
COMMIT = "a" * 40


class Hub(BaseHTTPRequestHandler):
    """As much of the hub's protocol as one repository needs."""

    def log_message(self, *_):
        pass

    def reply(self, status, body=b"", **headers):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def do_GET(self):
        content = self.server.files.get(self.path.removeprefix("/me/models/resolve/main/"))
        if content is None:
            return self.reply(404, X_Error_Code="EntryNotFound")
        return self.reply(200, content, ETag=hashlib.sha1(content).hexdigest(), X_Repo_Commit=COMMIT)

    do_HEAD = do_GET

    def do_POST(self):
        body, url = self.rfile.read(int(self.headers["Content-Length"])), f"{constants.ENDPOINT}/me/models"
        answer = {"url": url, "commitUrl": f"{url}/commit/{COMMIT}", "commitOid": COMMIT}
        if "/preupload/" in self.path:
            files = json.loads(body)["files"]
            answer = {"files": [{"path": f["path"], "uploadMode": "regular", "shouldIgnore": False} for f in files]}
        if "/commit/" in self.path:
            files = [line["value"] for line in map(json.loads, body.splitlines()) if line["key"] == "file"]
            self.server.files |= {file["path"]: base64.b64decode(file["content"]) for file in files}
        self.reply(200, json.dumps(answer).encode())


@pytest.fixture
def hub(monkeypatch, tmp_path):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Hub)
    server.files, address = {}, f"http://127.0.0.1:{server.server_port}"
    monkeypatch.setattr(constants, "ENDPOINT", address)
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", address + "/{repo_id}/resolve/{revision}/{filename}")
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", True)
    monkeypatch.setenv("HF_TOKEN", "not-a-token")
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield server
    server.shutdown()


@pytest.mark.slow
def test_what_is_pushed_to_the_hub_loads_from_it(hub, cli, tmp_path):
    status, out, error = cli("export", FIXTURE, "-o", tmp_path / "a.safetensors", "--push", "hf://me/models")
    assert status == 0, error
    assert "hf://me/models/a.safetensors" in out and b"library_name" in hub.files["README.md"]
    assert costa.load_denoiser("hf://me/models/a.safetensors").kappa == costa.load_denoiser(FIXTURE).kappa


def test_a_failed_download_says_what_to_do(hub):
    with pytest.raises(costa.CostaError, match="pass its path"):
        costa.load_denoiser("hf://me/models/missing.safetensors")


@pytest.mark.slow
def test_a_wandb_artifact_loads(monkeypatch, tmp_path):
    (tmp_path / "model.safetensors").write_bytes(FIXTURE.read_bytes())
    artifacts = {"me/costa/model-1:latest": SimpleNamespace(download=lambda: str(tmp_path))}
    monkeypatch.setenv("WANDB_API_KEY", "not-a-key")
    monkeypatch.setattr(wandb, "Api", lambda: SimpleNamespace(artifact=artifacts.__getitem__))
    assert costa.load_denoiser("wandb://me/costa/model-1:latest").kappa == costa.load_denoiser(FIXTURE).kappa
