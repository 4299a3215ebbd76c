import functools
import http.server
import shutil
import threading

import pytest
import soundfile
from support import QUICK_FLAGS, say

from hybrid.data import public
from hybrid.data.corpora.detection import read_corpus


@pytest.fixture
def nowhere(tmp_path, monkeypatch):
    """No corpus on this machine."""
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    monkeypatch.delenv("HYBRID_DATA", raising=False)
    monkeypatch.setattr(public.pooch, "os_cache", lambda name: tmp_path / "cache")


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
