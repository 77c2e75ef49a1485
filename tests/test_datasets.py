"""The examples' loaders, on a made-up table and a loopback server."""

import hashlib
import socket
import threading
from collections.abc import Iterator
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import urlsplit

import pandas as pd
import pytest

from examples import datasets
from tests import offline

TEXT = "id,dose,arm,note\n1,0.25,new drug,x\n2,1.5,placebo,y\n3,10,placebo,z\n"
FRAME = pd.DataFrame(
    {"id": [1, 2, 3], "dose": [0.25, 1.5, 10.0], "arm": ["new drug", "placebo", "placebo"]}
)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        self.send_response(404 if "gone" in self.path else 200)
        self.send_header("Content-Length", str(len(TEXT) + ("cut" in self.path)))
        self.end_headers()
        self.wfile.write(TEXT.encode())

    def log_message(self, *args: object) -> None:
        pass


@pytest.fixture(autouse=True)
def cache(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Path:
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("SPARSEGUIDE_DATA")
    return tmp_path / "cache" / "pyro_sparseguide"


@pytest.fixture
def server() -> Iterator[HTTPServer]:
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def source(server: HTTPServer) -> datasets.Source:
    return datasets.Source(
        url=f"http://127.0.0.1:{server.server_port}/data/trial.csv",
        sha256=hashlib.sha256(TEXT.encode()).hexdigest(),
        fingerprint=datasets.fingerprint(FRAME),
        rows=3,
        columns=("id", "dose", "arm"),
        text_columns=("arm",),
    )


def stop(server: HTTPServer) -> None:
    server.shutdown()
    server.server_close()


def test_bundled_data() -> None:
    assert datasets.epilepsy().shape == (236, 6)
    dates = datasets.exchange_rates().date
    assert (len(dates), str(dates.max().date())) == (1867, "1987-05-21")


def test_download_is_cached(source: datasets.Source, server: HTTPServer, cache: Path) -> None:
    pd.testing.assert_frame_equal(datasets.read(source), FRAME)
    assert list(cache.iterdir()) == [cache / "trial.csv"]
    stop(server)
    pd.testing.assert_frame_equal(datasets.read(source), FRAME)


def test_bad_hash_leaves_no_file(source: datasets.Source, cache: Path) -> None:
    with pytest.raises(OSError, match=f"SHA-256 {source.sha256}, not 00"):
        datasets.read(replace(source, sha256="00"))
    assert not cache.exists()


@pytest.mark.parametrize("folder", ["gone", "cut"])
def test_failed_transfer_leaves_no_file(source: datasets.Source, cache: Path, folder: str) -> None:
    with pytest.raises(OSError, match="Could not download"):
        datasets.read(replace(source, url=source.url.replace("data", folder)))
    assert not cache.exists()


def test_offline_error_says_what_to_fetch(
    source: datasets.Source, server: HTTPServer, cache: Path
) -> None:
    stop(server)
    with pytest.raises(OSError, match="Could not download") as error:
        datasets.read(source)
    assert f"Fetch {source.url} and save it as {cache / 'trial.csv'}" in str(error.value)


def test_a_named_folder_never_downloads(
    source: datasets.Source, tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    with pytest.raises(FileNotFoundError, match=r"no trial\.csv in"):
        datasets.read(source, tmp_path)
    monkeypatch.setenv("SPARSEGUIDE_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match=r"no trial\.csv in"):
        datasets.read(source)


def test_the_suite_fails_a_test_that_reaches_out(
    source: datasets.Source, server: HTTPServer, monkeypatch: pytest.MonkeyPatch
) -> None:
    """The loopback server plays the foreign host, so nothing leaves even if the guard is broken."""
    assert not offline.is_loopback(urlsplit(datasets.TOENAIL.url).hostname)
    monkeypatch.setattr(offline, "is_loopback", lambda host: False)
    with pytest.raises(pytest.fail.Exception, match="tried to reach"):
        datasets.read(source)
    with pytest.raises(pytest.fail.Exception, match="tried to reach"):
        socket.getaddrinfo(*server.server_address)
    with pytest.raises(pytest.fail.Exception, match="tried to reach"), socket.socket() as client:
        client.connect(server.server_address)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        pytest.param(TEXT.replace("\n", "\r\n"), id="crlf"),
        pytest.param(TEXT.replace(",", "\t"), id="tabs"),
        pytest.param(TEXT.replace(",", ";").replace(".", ","), id="decimal comma"),
        pytest.param(f"Données\n\n{TEXT},,,\n", id="title and empty rows"),
        pytest.param(TEXT.upper().replace(",", " , "), id="case and spaces"),
        pytest.param(FRAME.iloc[::-1, ::-1].to_csv(), id="reordered"),
    ],
)
def test_resaved_file(source: datasets.Source, tmp_path: Path, text: str, encoding: str) -> None:
    (tmp_path / "trial.csv").write_bytes(text.encode(encoding))
    pd.testing.assert_frame_equal(datasets.read(source, tmp_path), FRAME)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no line names the columns id, dose, arm"),
        (TEXT.replace("1.5", "NA"), "line 3 has 'na' for dose"),
        (TEXT.partition("\n")[0], "has 0 rows"),
        (TEXT + "4,1,placebo,w\n", "has 4 rows"),
        (TEXT.replace("0.25", "0.3"), "values differ"),
        (TEXT.replace("0.25", "0,25"), "values differ"),
        (TEXT.replace("new drug", "drug"), "values differ"),
    ],
)
def test_damaged_file(source: datasets.Source, tmp_path: Path, text: str, message: str) -> None:
    (tmp_path / "trial.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        datasets.read(source, tmp_path)
