"""Damaged files for our own parsers: python benchmarks/fuzz.py [NAME...]

Each gets HYBRID_FUZZ_SECONDS, ten minutes by default. A find is any other exception than a
`HybridError`, or a file that takes over five seconds.
"""

import logging
import os
import random
import signal
import tempfile
import time
import traceback
from pathlib import Path

from timing import run_each

import hybrid

SECONDS = float(os.environ.get("HYBRID_FUZZ_SECONDS", "600"))
HANG_SECONDS = 5
LITTER = (
    *"\n\t \\\"'()[]{}<>|*+/;=#.,-:0@\0\r",
    *(
        "-99",
        "1e999",
        "nan",
        "inf",
        "-inf",
        "99999999999999999999",
        "\\377",
        "²",
        "٣",
        "İ",
        "\u2028",
    ),
    *(
        "\\data\\\n",
        "\\end\\\n",
        "\\3-grams:\n",
        "<s>",
        "</s>",
        "<NULL>",
        "<VOID>",
        "<a>",
        "/*",
        "///",
    ),
)
JSGF = """#JSGF V1.0 UTF-8;
grammar a; // digits
<a> = /2/ one | /0.5/ "two six" {tag} | (nine [zero])+;
public <b> = <a> <b> | four* five <NULL>;
"""
ARPA = """notes
\\data\\
\\1-grams:
-99 <s> -0.3
-0.9 </s>
-0.5 one -0.2
-0.6 Two -0.4
-1 . -1
-1 ,
\\2-grams:
-0.1 <s> one -0.1
-0.2 one Two
-0.3 Two .
\\3-grams:
-0.1 <s> one Two
\\end\\
"""
LEXICONS = {
    "a.dict": ";;; a\nONE(2)  W AH1 N # b\ntwo [2] 0.5 T UW sp\nf\\303\\274nf F AY V\n",
    "b.dict": "one\t1\t0.1\t2\t1\tW AH N\nsix ten\tS IH K S\n",
    "c.dict": 'A title\nword;phones;note\n"one";"W AH N";x\ntwo;T UW\n',
    "a.rules": "ng\nh -\nts -> T S\n",
    "a.map": "ʃ S\nAH, AH N\n",
}
LABELS = {
    "a.lab": "0 1000000 sil -5.0\n1000000 3000000 w-ah+n -1.5 one\n3000000 5000000 'two'\n///\n",
    "b.lab": "separator ;\n#\n0.2 125 one\n0.5 125 two ; x\n",
    "a.txt": "0.10\t0.30\tone\n\\\t100\t200\n0,3\t0,5\ttwo six\n",
    "a.wrd": "0 2000 one\n2000 4000 two\n",
}


def damaged(text, rng):
    for _ in range(rng.randrange(1, 5)):
        start = rng.randrange(len(text) + 1)
        stop = start + rng.choice([0, 0, 1, 1, 3, 20])
        other = text[rng.randrange(len(text) + 1) :][: rng.randrange(30)]
        put = rng.choice(["", other, *rng.choices(LITTER, k=3)]) * rng.choice([1, 1, 1, 1, 2, 300])
        text = text[:start] + put + text[stop:]
    return text


def fuzz(samples, read):
    def hang(*_):
        raise TimeoutError

    logging.disable(logging.WARNING)
    signal.signal(signal.SIGALRM, hang)
    rng, finds, tries, refusals = random.Random(), set(), 0, 0
    with tempfile.TemporaryDirectory() as folder:
        for name, text in samples.items():  # which compiles the kernels too
            Path(folder, name).write_text(text, encoding="utf-8")
            read(Path(folder, name))
        stop = time.monotonic() + SECONDS
        while time.monotonic() < stop:
            name = rng.choice(list(samples))
            text = damaged(samples[name], rng)
            Path(folder, name).write_text(text, encoding="utf-8")
            signal.alarm(HANG_SECONDS)
            try:
                read(Path(folder, name))
            except hybrid.HybridError:
                refusals += 1
            except Exception as error:
                place = traceback.extract_tb(error.__traceback__)[-1]
                if (place.filename, place.lineno) not in finds:
                    print(f"{error!r:.100} at {place.name}:{place.lineno} for {name} {text!a:.700}")
                finds.add((place.filename, place.lineno))
            signal.alarm(0)
            tries += 1
    print(f"{tries:,} files, {refusals:,} refused, {len(finds)} finds", flush=True)


def phones():
    return hybrid.Recognizer.load("an4", "cpu").configure(settings={"lexicon.guess": False})


def jsgf():
    model = phones()
    fuzz({"a.gram": JSGF}, lambda path: model.configure(grammar=path).graph())


def arpa():
    model = phones()
    fuzz({"a.arpa": ARPA}, lambda path: model.configure(grammar=path).graph())


def lexicons():
    model = phones()
    fuzz(LEXICONS, lambda path: model.configure(lexicon=path))


def labels():
    sound = hybrid.read_corpus(hybrid.find_corpus("fsdd") / "test.csv")[0].path

    def read(path):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, path.name).symlink_to(path)
            Path(folder, path.stem + sound.suffix).symlink_to(sound.absolute())
            hybrid.read_corpus(folder)

    fuzz(LABELS, read)


if __name__ == "__main__":
    run_each(jsgf, arpa, lexicons, labels)
