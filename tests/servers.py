"""Fixtures that stand in for Zenodo, Google Drive and the Hub, on the loopback address."""

import contextlib
import hashlib
import http.server
import io
import json
import re
import socket
import tarfile
import threading
import types
from urllib.parse import unquote

import pytest
import requests
from helpers import FIXTURES, write_track

from msdm_jax.storage import download


@contextlib.contextmanager
def serving(answer, state, monkeypatch):
    """`answer(request)` returns a status, a body and headers. Yields the server's address.

    A body ends at `state.limit`, and has no announced length unless `state.sized`.
    """

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self):
            status, body, headers = answer(self)
            self.send_response(status)
            for name, value in (
                headers | ({"Content-Length": len(body)} if state.sized else {})
            ).items():
                self.send_header(name, value)
            self.end_headers()
            return body

        def do_GET(self):
            with contextlib.suppress(ConnectionError):
                self.wfile.write(self.do_HEAD()[: state.limit])

        def log_message(self, *_):
            pass

    def only_here(host, port, *rest, look_up=socket.getaddrinfo, **options):
        if (host, port) != httpd.server_address:
            pytest.fail(f"a request was meant for {host}:{port}, and not for the stand-in")
        return look_up(host, port, *rest, **options)

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as httpd:
        monkeypatch.setattr(socket, "getaddrinfo", only_here)
        threading.Thread(target=httpd.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{httpd.server_port}"
        httpd.shutdown()


def holding(content):
    behaviour = dict(limit=None, sized=True, ranges=True)
    return types.SimpleNamespace(content=content, starts=[], agents=set(), **behaviour)


def send_file(request, state):
    start = int(request.headers.get("Range", "bytes=0-")[6:-1]) * state.ranges
    state.starts.append(start)
    state.agents.add(request.headers["User-Agent"])
    size, headers = len(state.content), {"Content-Disposition": 'attachment; filename="a"'}
    if start:
        headers["Content-Range"] = f"bytes {start}-{size - 1}/{size}"
    return 206 if start else 200, state.content[start:], headers


@pytest.fixture
def server(tmp_path, monkeypatch):
    write_track(tmp_path / "source/song")
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as tar:
        tar.add(tmp_path / "source", "babyslakh_16k")
    state = holding(packed.getvalue())
    with serving(lambda request: send_file(request, state), state, monkeypatch) as address:
        checksum = f"md5:{hashlib.md5(state.content).hexdigest()}"
        source = download.Source(f"{address}/baby.tar.gz", "baby.tar.gz", checksum)
        monkeypatch.setattr(download, "SOURCES", {"babyslakh": source})
        yield state


@pytest.fixture
def drive(monkeypatch):
    """Stands in for Google Drive, which asks before it sends a large file."""
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w") as tar:
        tar.add(FIXTURES / "run.ckpt", "avid-darkness-164/epoch=1-valid_loss=0.1.ckpt")
    state = holding(packed.getvalue())
    state.refusal, state.asked, state.by_name = "", set(), {}

    def answer(request):
        if request.path.startswith("/confirmed"):
            return send_file(request, state)
        (name,) = [key for key, own in download.SOURCES.items() if own.url.endswith(request.path)]
        state.asked.add(name)
        state.content = state.by_name.get(name, state.content)
        form = '<form id="download-form" action="https://drive.invalid/confirmed"></form>'
        return 200, (state.refusal or form).encode(), {"Content-Type": "text/html"}

    with serving(answer, state, monkeypatch) as address:
        send = requests.adapters.HTTPAdapter.send

        def send_here(adapter, request, **options):
            request.url = address + request.path_url
            return send(adapter, request, **options | {"proxies": {}})

        monkeypatch.setattr(requests.adapters.HTTPAdapter, "send", send_here)
        yield state


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """Stands in for the Hub, with one repository, `me/model`. `hub.files` holds its contents."""
    import huggingface_hub

    state = types.SimpleNamespace(files={}, sent=set(), limit=None, sized=True, down=False)

    def answer(request):
        path, commit = request.path.partition("?")[0], hashlib.sha1(repr(state.files).encode())
        if state.down:
            return 503, b"", {}
        if file := re.fullmatch(r"/me/model/resolve/\w+/(.+)", unquote(path)):
            state.sent.add(file[1])
            tag = hashlib.sha256(content := state.files[file[1]]).hexdigest()
            return 200, content, {"ETag": f'"{tag}"', "X-Repo-Commit": commit.hexdigest()}
        if path.startswith("/api/models/me/model/tree/"):
            tree = [
                dict(type="file", path=name, size=len(own), oid=hashlib.sha1(own).hexdigest())
                for name, own in state.files.items()
            ]
            return 200, json.dumps(tree).encode(), {}
        if re.fullmatch(r"/api/models/me/model(/revision/(main|v1|refs%2Fpr%2F1))?", path):
            siblings = [{"rfilename": name} for name in state.files]
            facts = dict(id="me/model", sha=commit.hexdigest(), siblings=siblings)
            return 200, json.dumps(facts).encode(), {}
        missing = "RevisionNotFound" if "me/model/" in path else "RepoNotFound"
        return 404, b"{}", {"X-Error-Code": missing}

    with serving(answer, state, monkeypatch) as address:
        fetch = huggingface_hub.snapshot_download
        here = dict(endpoint=address, cache_dir=tmp_path / "hub", token=False)
        for name, value in {
            "ENDPOINT": address,
            "HUGGINGFACE_CO_URL_TEMPLATE": address + "/{repo_id}/resolve/{revision}/{filename}",
            "HF_HUB_OFFLINE": False,
            "HF_HUB_DISABLE_TELEMETRY": True,
        }.items():
            monkeypatch.setattr(huggingface_hub.constants, name, value)
        monkeypatch.setattr(
            huggingface_hub, "snapshot_download", lambda *a, **k: fetch(*a, **k, **here)
        )
        yield state
