"""Subtitles: which of their text is speech, and that re-timing changes only their times."""

import json
import random
import re

import pysubs2
import pytest
import soundfile
from support import say, write

from hybrid.data.transcripts import read_transcript
from hybrid.decoding.results import Cue
from hybrid.recognition.exports.retiming import retimed

TIMES = re.compile(r"(\d\d:)?\d\d:\d\d[.,]\d{3}")
YOUTUBE = """WEBVTT
Kind: captions

00:00.100 --> 00:00.790 align:start position:0%
 
one<00:00.350><c> two</c><00:00.500><c> six</c>

00:00.790 --> 00:00.800 align:start position:0%
one two six
 

00:00.800 --> 00:01.490 align:start position:0%
one two six
one<00:01.100><c> two</c><00:01.200><c> six</c>
"""  # noqa: W293


def srt(*texts):
    cues = (
        f"{n + 1}\n00:00:0{n},000 --> 00:00:0{n + 1},000\n{text}\n" for n, text in enumerate(texts)
    )
    return "\n".join(cues)


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("a.vtt", YOUTUBE, "one two six one two six"),
        ("a.srt", srt("a b", "a b\nc", "c\nc", "c\nd"), "a b c c d"),
        ("a.srt", srt("a", "a b", "a b c"), "a b c"),
        ("a.srt", srt("No.", "No.", "No."), "No. No. No."),
        ("a.srt", srt("Go.", "Go.\nNow.", "Why?", "Later."), "Go. Go. Now. Why? Later."),
        ("a.srt", srt(r"{\an8}<i>a\hb</i>\Nc", '<font color="red">d</font>&amp;'), "a b c d&"),
        ("a.srt", srt("42", "in\n1984"), "42 in 1984"),
        ("a.srt", srt("from 10:20:30.1 to 10:20:31.2"), "from 10:20:30.1 to 10:20:31.2"),
        (
            "a.vtt",
            "WEBVTT\n\nNOTE x\n\nid\n00:01.0 --> 00:02.0\nin\n1984\n\nb\n00:03.0 --> 00:03.0\nc",
            "in 1984 c",
        ),
    ],
)
def test_what_is_said(name, text, said, tmp_path):
    assert " ".join(read_transcript(write(tmp_path / name, text)).text.split()) == said


def test_substation_alpha(tmp_path):
    pysubs2.SSAFile.from_string(srt("<i>a</i>\nb", "c")).save(tmp_path / "a.ass")
    assert read_transcript(tmp_path / "a.ass").text == "a\nb\nc"


@pytest.mark.parametrize("seed", range(40))
def test_retiming_changes_only_the_times(seed, tmp_path):
    rng = random.Random(seed)
    is_vtt = seed % 2
    lines = [
        "<i>one</i>",
        r"{\an8}two",
        "<v Anna>a &amp; b",
        "♪",
        "7",
        "[wind]",
        "é\xa0x ",
        "<b></b>",
    ]
    blocks = ["WEBVTT - a film", "STYLE\n::cue { color: red }"] * is_vtt
    count = rng.randrange(1, 7)
    for number in range(count):
        times = [
            f"{'00:' * rng.randint(not is_vtt, 1)}00:{number + n:02}{',.'[is_vtt]}000"
            for n in (0, rng.randrange(2))
        ]
        head = rng.choice(["", "intro\n", "3\n"]) if is_vtt else f"{2 * number}\n"
        settings = rng.choice(["", " line:90%" if is_vtt else "  X1:40 X2:600"])
        text = "\n".join(rng.sample(lines, rng.randrange(3)) + [f"word{number}"] * (not number))
        blocks += [f"{head}{' --> '.join(times)}{settings}\n{text}".rstrip("\n")]
        blocks += ["NOTE a remark"] * (is_vtt and rng.random() < 0.3)
    source = ("\n\n".join(blocks) + "\n").replace("\n", rng.choice(["\n", "\r\n"]))
    path = tmp_path / f"a.{'vtt' if is_vtt else 'srt'}"
    path.write_bytes(source.encode())
    before = read_transcript(path)
    cues = [Cue(mark.text, 10 + 2 * mark.cue, 11 + 2 * mark.cue) for mark in before.marks]
    result = retimed(before.source, before.marks, cues)
    assert TIMES.sub("", result) == TIMES.sub("", source)
    path.write_bytes(result.encode())
    assert [mark[:3] for mark in read_transcript(path).marks] == [
        (one.start, one.end, one.text) for one in cues
    ]
    events = pysubs2.SSAFile.from_string(re.sub(r"(?<![:\d])(?=\d\d:\d\d\.)", "00:", result), "srt")
    assert len(events) == count
    assert all(one.start < one.end for one in events)


@pytest.fixture
def aligned(run, phone_file, tmp_path):
    soundfile.write(tmp_path / "a.wav", say("one two six nine", pause=0).samples, 8000)

    def align(name, text, form, *flags):
        write(tmp_path / name, text)
        result = run(
            "align",
            phone_file,
            tmp_path / "a.wav",
            "--out",
            tmp_path / "out",
            "--format",
            form,
            *flags,
        )
        assert "warning" not in result.err
        return (tmp_path / "out" / f"a.{form}").read_text(encoding="utf-8")

    return align


def test_every_cue_is_kept_with_its_markup_and_a_length(aligned):
    source = srt(r"{\an8}<i>One two</i>", "[wind blows]", '<font color="red">six</font> nine.')
    result = aligned("a.srt", source, "srt")
    assert TIMES.sub("", result) == TIMES.sub("", source)
    first, tag, last = pysubs2.SSAFile.from_string(result)
    assert first.start < first.end <= tag.start < tag.end
    assert first.end <= last.start < last.end < 2500


def test_signs_are_no_words_and_lines_can_be_cues(aligned):
    text = ">> ♪ One two ♪\n\n- six\n[laughs]\nnine. 😀"
    words = json.loads(aligned("a.txt", text, "json"))["words"]
    assert [word["word"] for word in words] == ["One", "two", "six", "nine."]
    cues = pysubs2.SSAFile.from_string(aligned("a.txt", text, "srt", "--cues", "lines"))
    assert [one.text for one in cues] == [line for line in text.split("\n") if line]
    assert [cues[n].start for n in (0, 1, 3)] == [
        round(1000 * words[n]["start"]) for n in (0, 2, 3)
    ]
