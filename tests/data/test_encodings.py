"""Bytes become the text that was written, or the message asks for their encoding."""

import random

import pytest
from support import write

from hybrid import HybridError, language_model, read_corpus
from hybrid.files import read_text

WRITTEN = [
    ("cp1254", "ağaç ışık şeker"),
    ("cp1250", "čtyři pět děkuji"),
    ("cp1251", "да"),
    ("gbk", "你好"),
    ("cp1252", "fünf café"),
    ("shift_jis", "はい"),
    ("utf-16-le", "one two"),
]


@pytest.mark.parametrize(("encoding", "text"), WRITTEN)
def test_no_code_page_is_guessed(tmp_path, encoding, text):
    (path := tmp_path / "a.txt").write_bytes(text.encode(encoding))
    with pytest.raises(HybridError, match=r"a\.txt.*--encoding"):
        read_text(path)
    with pytest.raises(HybridError, match=r"a\.txt.*--encoding"):
        language_model([tmp_path, write(tmp_path / "b.txt", "fine")], tmp_path / "lm.arpa")
    assert read_text(path, encoding) == text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("named", [None, "cp1251", "latin-1", "gbk"])
def test_any_valid_unicode_is_read_whatever_is_named(tmp_path, encoding, named):
    draw, signs = random.Random(0), "aZ9 \n\t\x07éİßжя中😀♪§\u0301ع<>#="
    for size in [0, 1, 2, 3, 5, 40, 3000] * 5:
        text = "".join(draw.choices(signs, k=size))
        (path := tmp_path / "a.txt").write_bytes(text.encode(encoding))
        assert read_text(path, named) == text


def test_a_list_in_a_code_page_is_not_overlooked(tmp_path):
    write(tmp_path / "speaker" / "take1.wav", "")
    (tmp_path / "all.txt").write_bytes("take1 pět\n".encode("cp1250"))
    with pytest.raises(HybridError, match="lie unread"):
        read_corpus(tmp_path)


def test_segments_whose_times_are_not_read_are_refused(tmp_path):
    table = "path,text,seg_begin\na.wav,one,0\na.wav,two,1.5\n"
    with pytest.raises(HybridError, match=r"line 3.*'seg_begin' is not read"):
        read_corpus(write(tmp_path / "a.csv", table))
