"""Results as subtitles, CTM and TextGrids, and the page to check an alignment by ear."""

import itertools

import numpy as np
import pytest
import soundfile
from support import browser_page, say, write

from hybrid import Utterance
from hybrid.data.transcripts import read_transcript
from hybrid.decoding.results import Gap, Phone, Recognition, Word
from hybrid.recognition.exports import as_text, write_alignment


def random_result(seed, count=120):
    rng, words, at = np.random.default_rng(seed), [], 0.0
    for _ in range(count):
        start = round(at + rng.choice([0, 0.05, 1.0], p=[0.7, 0.25, 0.05]), 2)
        at = round(start + rng.uniform(0.1, 0.6), 2)
        text = "".join(rng.choice(list('abcé"&'), rng.integers(1, 9))) + "x"
        words.append(Word(text, start, at, 0.9, (Phone("p", start, at, 0.9),)))
    return Recognition(tuple(words), at + 1)


@pytest.mark.parametrize("form", ["srt", "vtt", "ctm", "textgrid"])
@pytest.mark.parametrize("seed", range(3))
def test_what_is_written_reads_back(form, seed, tmp_path):
    result = random_result(seed)
    path = write_alignment(result, Utterance(tmp_path / "a.wav"), tmp_path, "a", form)
    read = read_transcript(path)
    assert read.text.split() == result.text.split()
    assert {mark.start for mark in read.marks} <= {word.start for word in result.words}


@pytest.mark.parametrize("seed", range(3))
def test_subtitles_break_at_pauses_and_keep_to_the_usual_limits(seed, tmp_path):
    result = random_result(seed)
    cues = read_transcript(write(tmp_path / "a.srt", as_text(result, "srt", "a", "a"))).marks
    lines = [cue.text.splitlines() for cue in cues]
    assert max(map(len, lines)) == 2
    assert max(len(line) for own in lines for line in own) <= 42
    assert max(cue.end - cue.start for cue in cues) <= 7
    assert all(one.end <= other.start for one, other in itertools.pairwise(cues))
    pairs = itertools.pairwise(result.words)
    assert {word.start for before, word in pairs if word.start - before.end > 0.9} <= {
        cue.start for cue in cues
    }


def test_the_page_plays_lights_and_keeps_text_as_text(tmp_path):
    hostile = '</script><img src=x onerror="alert(1)">'
    soundfile.write(tmp_path / "a.wav", np.resize(say("one two").samples, 32000), 8000)
    words = (
        Word("first", 1.1, 1.5, 0.9, speaker=hostile),
        Word(hostile, 1.5, 2.6, 0.1),
        Word("unsaid", 2.6, 2.6, 0.0, found=False),
    )
    utterance, result = (
        Utterance(tmp_path / "a.wav", start=1.0),
        Recognition(words, 4.0, gaps=(Gap(3.0, 3.5),)),
    )
    with browser_page(write_alignment(result, utterance, tmp_path, "a", "html")) as page:
        concerns = page.locator("#concerns li").all_inner_texts()
        assert concerns == [
            f"0:01.5 doubtful {hostile}",
            "0:02.6 not found unsaid",
            "0:03.0 sound with no text",
        ]
        page.click("main .doubtful")
        page.locator("main .doubtful.playing").wait_for()
        for _ in range(100):
            if page.evaluate("audio.paused"):
                break
            page.wait_for_timeout(100)
        assert 1.6 <= page.evaluate("audio.currentTime") < 2.9
        assert page.evaluate("[document.images.length, audio.duration]") == [
            0,
            pytest.approx(3, abs=0.1),
        ]
