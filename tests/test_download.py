"""Downloads, from a server that the test runs on the loopback address."""

import hashlib
import http.server
import io
import tarfile
import threading
import types

import pytest
from helpers import write_track

from msdm_jax import download


@pytest.fixture
def server(tmp_path, monkeypatch):
    write_track(tmp_path / "source/song")
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as tar:
        tar.add(tmp_path / "source", "babyslakh_16k")
    state = types.SimpleNamespace(content=packed.getvalue(), limit=None, starts=[])

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            start = int(self.headers.get("Range", "bytes=0-")[6:-1])
            state.starts.append(start)
            self.send_response(206 if start else 200)
            self.send_header("Content-Length", len(state.content) - start)
            self.end_headers()
            self.wfile.write(state.content[start : state.limit])

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as httpd:
        url = f"http://127.0.0.1:{httpd.server_port}/baby.tar.gz"
        source = download.Source(url, "md5", hashlib.md5(state.content).hexdigest())
        monkeypatch.setattr(download, "SOURCES", {"babyslakh": source})
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=httpd.serve_forever, daemon=True).start()
        yield state
        httpd.shutdown()


def test_a_broken_download_resumes_and_is_fetched_only_once(msdm, server):
    server.limit = 1000
    msdm("--mode=prepare", "--download=babyslakh", fails="run again to resume")
    server.limit = None
    for _ in range(2):
        assert "train: 1 tracks" in msdm("--mode=prepare", "--download=babyslakh")
    assert server.starts == [0, 1000]


def test_a_wrong_checksum_is_refused(msdm, server, tmp_path):
    server.content += b"!"
    msdm("--mode=prepare", "--download=babyslakh", fails="wrong md5 checksum")
    assert not list((tmp_path / "data/downloads").iterdir())
