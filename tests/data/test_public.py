import functools
import http.server
import random
import shutil
import tarfile
import threading

import pytest
import soundfile
from support import QUICK_FLAGS, say

from hybrid import HybridError
from hybrid.data import downloads, public
from hybrid.data.corpora.detection import read_corpus


@pytest.fixture
def nowhere(tmp_path, monkeypatch):
    """No corpus on this machine."""
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    monkeypatch.delenv("HYBRID_DATA", raising=False)
    monkeypatch.setattr(public, "CACHE", tmp_path / "cache")


@pytest.fixture
def server(tmp_path, monkeypatch, nowhere):
    """Serves a small archive shaped like the digits' on loopback, and points the download at it."""
    (recordings := tmp_path / "served" / "repository" / "recordings").mkdir(parents=True)
    for take in 0, 5:
        soundfile.write(recordings / f"1_anna_{take}.wav", say("one", take=take).samples, 8000)
    shutil.make_archive(tmp_path / "served" / "fsdd", "zip", tmp_path / "served", "repository")
    shutil.make_archive(tmp_path / "served" / "fsdd", "gztar", tmp_path / "served", "repository")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "served")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")

    def point(name, digest=public.recordings_digest(recordings.parent)):  # noqa: B008
        url = f"http://127.0.0.1:{running.server_port}/{name}"
        monkeypatch.setitem(
            public.SOURCES, "fsdd", public.SOURCES["fsdd"]._replace(urls=(url,), digest=digest)
        )

    with http.server.HTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, daemon=True).start()
        yield point
        running.shutdown()


@pytest.mark.parametrize("archive", ["fsdd.zip", "fsdd.tar.gz"])
def test_the_download_is_verified_and_cached(server, tmp_path, archive):
    server(archive, "another hash")
    with pytest.raises(public.Unavailable, match="do not match their hash"):
        public.find_corpus("fsdd")
    assert not list((tmp_path / "cache").iterdir())
    server(archive)
    with pytest.raises(public.Unavailable, match="HYBRID_DATA"):
        public.find_corpus("fsdd", offline=True)
    folder = public.find_corpus("fsdd")
    assert [(one.path.name, one.text, one.speaker) for one in read_corpus(folder / "test.csv")] == [
        ("1_anna_0.wav", "one", "anna")
    ]
    assert public.find_corpus("fsdd", offline=True) == folder


def test_the_demo_falls_back_to_labelled_synthetic_speech(server, tmp_path, run):
    server("missing.zip")
    result = run("demo", "--emission", "gmm", *QUICK_FLAGS)
    assert "download failed" in result.err
    assert result.out.startswith("Synthetic speech")
    assert "Synthetic speech" in (tmp_path / "here" / "out" / "demo" / "report.html").read_text()


@pytest.mark.parametrize("name", ["fsdd", "an4"])
def test_the_hashes_and_manifests_are_those_of_the_real_corpora(shared, name):
    folder, source = shared / "corpora" / name, public.SOURCES[name]
    assert public.recordings_digest(folder) == source.digest
    for part, rows in source.manifests(folder).items():
        assert sorted(map(",".join, rows)) == sorted(
            (folder / f"{part}.csv").read_text().splitlines()[1:]
        )


def test_a_damaged_download_is_fetched_again(server):
    server("fsdd.zip")
    recording = public.find_corpus("fsdd") / "recordings" / "1_anna_0.wav"
    sound = recording.read_bytes()
    recording.write_bytes(sound[:100] + bytes(len(sound) - 100))
    public.find_corpus("fsdd")
    assert recording.read_bytes() == sound


def test_an_archive_s_published_checksum_is_checked(server, monkeypatch):
    server("fsdd.tar.gz")
    monkeypatch.setitem(public.SOURCES, "fsdd", public.SOURCES["fsdd"]._replace(md5s=("0" * 32,)))
    with pytest.raises(public.Unavailable, match="MD5"):
        public.find_corpus("fsdd")
    assert len(public.SOURCES["LibriSpeech"].md5s) == len(public.SOURCES["LibriSpeech"].urls)


def test_unpacking_needs_no_filter_and_stays_inside(tmp_path, monkeypatch):
    monkeypatch.delattr(tarfile.TarFile, "extractall")
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        for name in "corpus/inside", "../outside":
            archive.addfile(tarfile.TarInfo(name))
    with pytest.raises(HybridError, match="outside itself"):
        downloads.unpack(tmp_path / "a.tar", tmp_path / "files")
    assert {path.name for path in tmp_path.rglob("*side")} == {"inside"}


@pytest.mark.parametrize("resumes", [True, False])
def test_a_download_survives_a_busy_server_and_a_broken_connection(tmp_path, monkeypatch, resumes):
    content, starts = random.Random(0).randbytes(100_000), []

    class Unreliable(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            start = int(self.headers.get("Range", "bytes=0-")[6:-1]) * resumes
            starts.append(start)
            self.send_response(503 if len(starts) == 1 else 206 if start else 200)
            self.send_header("Content-Length", str(len(content) - start))
            self.end_headers()
            self.wfile.write(content[start : 50_000 if len(starts) < 3 else None])

    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), Unreliable) as running:
        threading.Thread(target=running.serve_forever, daemon=True).start()
        downloads.download(f"http://127.0.0.1:{running.server_port}/a", tmp_path / "a")
        running.shutdown()
    assert (tmp_path / "a").read_bytes() == content
    assert (len(starts), starts[-1] > 0) == (3, resumes)
