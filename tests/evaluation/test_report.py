import json

import pytest
from support import QUICK_FLAGS, browser_page

from hybrid.data.corpora.detection import read_corpus

HOSTILE = ["<img/src=x/onerror=alert(1)>", '$\\frac{$="quoted"']


@pytest.fixture
def report(words, tmp_path, run):
    """A comparison of all five emissions, whose words and speakers try to be markup."""
    for manifest in words.train, words.test:
        renamed = {"one": HOSTILE[0], "two": HOSTILE[1]}
        rows = [
            {
                "path": str(one.path),
                "text": renamed.get(one.text, one.text),
                "speaker": f"<script>alert(2)</script>$^{one.speaker[-1]}",
            }
            for one in read_corpus(manifest)
        ]
        rows += [{"path": str(read_corpus(words.train)[0].path), "text": "six"}] * (
            manifest == words.test
        )
        (tmp_path / f"{manifest.stem}.jsonl").write_text("\n".join(map(json.dumps, rows)))
    emissions = [f"--emission={name}" for name in ("mlp", "gmm", "discrete", "predictor", "dtw")]
    result = run(
        "compare",
        tmp_path / "train.jsonl",
        tmp_path / "test.jsonl",
        "--out",
        tmp_path,
        "--json",
        *emissions,
        *QUICK_FLAGS,
    )
    assert "1 test recording(s) are in the training set" in result.err
    summary = json.loads(result.out)
    assert summary == json.loads((tmp_path / "results.json").read_text())
    assert (
        len(summary["systems"]),
        len(summary["pairs"]),
        len(summary["data"]["shared_speakers"]),
    ) == (5, 10, 4)
    return tmp_path / "report.html"


def test_the_report_works_offline_and_keeps_text_as_text(report):
    with browser_page(report) as page:
        assert "<script>alert(2)</script>" in page.inner_text("body")
        assert page.evaluate(
            "document.scripts.length == 0 && [...document.images].every(image => "
            "image.naturalWidth > 0)"
        )
        assert (
            page.evaluate(
                "async () => { const a = document.querySelector('audio'); a.muted = true; await "
                "a.play(); return a.duration }"
            )
            > 0.2
        )
        for width in 360, 1400:
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
