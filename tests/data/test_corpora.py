import json

import numpy as np
import pytest
import soundfile
from praatio import textgrid
from support import QUICK, TAKES, write

import hybrid
from hybrid import HybridError
from hybrid.data.audio import read_audio
from hybrid.data.corpora.detection import read_corpus
from hybrid.data.paths import safe_names
from hybrid.data.signals import read_signal
from hybrid.files import read_text
from hybrid.models import storage


def lay_out(form, folder):
    """The same takes as one form of corpus; returns what a user would name."""
    for name, word, samples in TAKES:
        (home := folder / (word if form == "folders" else "wav")).mkdir(parents=True, exist_ok=True)
        soundfile.write(home / f"{name}.wav", samples, 8000)
        if form == "txt":
            write(home / f"{name}.txt", f"{word}.\n")
        elif form == "lab":
            write(home / f"{name}.lab", f"0 1000000 sil\n1000000 4000000 {word} -31.5\n")
        elif form == "textgrid":
            grid = textgrid.Textgrid()
            for tier, label in ("phones", "x"), ("words", word):
                grid.addTier(textgrid.IntervalTier(tier, [(0.1, 0.3, label)], 0, 0.5))
            grid.save(str(home / f"{name}.TextGrid"), "short_textgrid", True)

    def lines(pattern):
        return "".join(
            pattern.format(name=name, word=word) + "\n" for name, word, _ in reversed(TAKES)
        )

    if form in ("kaldi", "segments"):
        write(folder / "data/train/text", lines("{name} {word}"))
        write(
            folder / "data/train/wav.scp",
            lines("{name} wav/{name}.wav") if form == "kaldi" else "all all.wav",
        )
        if form == "segments":
            soundfile.write(
                folder / "all.wav", np.concatenate([samples for _, _, samples in TAKES]), 8000
            )
            ends = np.cumsum([0] + [len(samples) for _, _, samples in TAKES]) / 8000
            write(
                folder / "data/train/segments",
                "".join(f"{take[0]} all {ends[n]} {ends[n + 1]}\n" for n, take in enumerate(TAKES)),
            )
        return folder / "data/train"
    if form == "sphinx":
        write(folder / "etc/a.fileids", lines("{name}"))
    listings = {
        "csv": ("a.csv", "path,text\n" + lines("wav/{name}.wav,{word}")),
        "tsv": ("a.tsv", "sentence\tpath\n" + lines("{word}\twav\\{name}.wav")),
        "nemo": (
            "a.json",
            lines('{{"audio_filepath": "wav/{name}.wav", "text": "{word}"}}'),
        ),
        "mlf": ("a.mlf", "#!MLF!#\n" + lines('"*/{name}.lab"\nsil\n{word}\n.')),
        "sphinx": ("etc/a.transcription", lines("<s> {word} </s> ({name})")),
    }
    return write(folder / listings[form][0], listings[form][1]) if form in listings else folder


@pytest.mark.parametrize(
    "form",
    ["tsv", "nemo", "folders", "txt", "lab", "textgrid", "kaldi", "segments", "mlf", "sphinx"],
)
def test_every_corpus_form_trains_the_same_model(form, tmp_path):
    for name in "csv", form:
        hybrid.train(
            lay_out(name, tmp_path / name),
            tmp_path / f"{name}.model",
            emission="gmm",
            settings=QUICK | {"training.marks": "ignore"},
            device="cpu",
        )
    # The records may differ, as some forms name no speakers.
    own, usual = (storage.read(tmp_path / f"{name}.model") for name in (form, "csv"))
    assert own.description | {"records": []} == usual.description | {"records": []}
    assert storage.digest("", own.tensors) == storage.digest("", usual.tensors)


CLEAN = "path,text,speaker\nmy clips/a.wav,NA,007\nb.wav,null café,Zoë\n"


@pytest.mark.parametrize(
    "saved",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")),
        CLEAN.replace("\n", "\r\n").replace("/", "\\").encode(),
        CLEAN.replace("\n", "\r").encode(),
        ("```csv\n" + CLEAN.replace("NA", "\x1b[32mNA\x1b[0m") + "```").encode(),
        ("sep=;\n" + CLEAN.replace(",", ";")).encode(),
        ("My recordings, May\n\n" + CLEAN.replace("\n", ",,\n,,,\n")).encode(),
        ' Speaker ,"TEXT",X,Path\n007, NA ,",",my clips/a.wav\nZoë,"null café",,b.wav'.encode(),
        json.dumps(
            [
                {"path": "my clips/a.wav", "text": "\x1b[32mNA\x1b[0m", "speaker": "007"},
                {"Text": "null café", "path": "b.wav", "speaker": "Zoë"},
            ],
            indent=1,
        ).encode(),
    ],
    ids=range(10),
)
def test_manifests_as_people_save_them(saved, tmp_path):
    (tmp_path / "list").write_bytes(saved)
    assert [(one.path, one.text, one.speaker) for one in read_corpus(tmp_path / "list")] == [
        (tmp_path / "my clips" / "a.wav", "NA", "007"),
        (tmp_path / "b.wav", "null café", "Zoë"),
    ]


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (b"", "lists no recordings"),
        (b"path,text\n", "lists no recordings"),
        (b"a.wav,yes\n", "no header"),
        (b"path,text\na.wav,yes, please\n", "line 2: more cells"),
        (b'path,text\na.wav,"yes\nb.wav,no\n', "line 2: a quote is never closed"),
        ("path,text\na.wav,привет\n".encode("cp1251"), "line 2.*--encoding"),
        (b'{"path": "a.wav", "text": "yes"}\n{"path": ', "line 2: not a JSON object"),
    ],
)
def test_ambiguous_manifests_name_the_cause(saved, message, tmp_path):
    (tmp_path / "list.csv").write_bytes(saved)
    with pytest.raises(HybridError, match=rf"list\.csv.*{message}"):
        read_corpus(tmp_path / "list.csv")


def test_a_named_code_page(tmp_path):
    (tmp_path / "a").write_bytes("привет".encode("cp1251"))
    assert read_text(tmp_path / "a", "cp1251") == "привет"


def test_commands_in_wav_scp_run_only_when_allowed(tmp_path):
    soundfile.write(tmp_path / "a.wav", TAKES[0][2], 8000)
    write(tmp_path / "text", "a one")
    write(tmp_path / "wav.scp", f"a touch '{tmp_path}/ran'; cat '{tmp_path}/a.wav' |")
    with pytest.raises(HybridError, match="--allow-commands"):
        read_corpus(tmp_path)
    assert not (tmp_path / "ran").exists()
    (utterance,) = read_corpus(tmp_path, allow_commands=True)
    np.testing.assert_array_equal(
        read_signal(utterance).values, read_audio(tmp_path / "a.wav").values
    )


def test_names_cannot_leave_their_folder_or_collide():
    assert safe_names(["../x", "a", "A", "..", "c:\\d", ""]) == [
        "_._x",
        "a",
        "A-2",
        "_.",
        "c__d",
        "_",
    ]
