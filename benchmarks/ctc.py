"""Decode a CTC network's outputs against peers: python benchmarks/ctc.py [NAME...]

It needs LibriSpeech and the books' trigram, whose path is in HYBRID_ARPA. The outputs are kept in
out/ctc. Install pyctcdecode and pygtrie with --no-deps, or NumPy goes back to version 1.
Everything runs on one thread, with one utterance a call.
"""

import collections
import functools
import itertools
import os
import random
import time
from pathlib import Path

import numpy as np
import soundfile
import torch
from rapidfuzz.distance import Levenshtein
from timing import run_each

import hybrid

NETWORK, ROW_SECONDS = "facebook/wav2vec2-base-960h", 0.02
LABELS = ["<pad>", "<s>", "</s>", "<unk>", "|", *"ETAONIHSRDLUMWCFGYPBVK'XJQZ"]
KEPT = Path(os.environ.get("HYBRID_OUTPUTS", "out/ctc"))
TUNING_STEP = 3  # every so-manyth utterance of dev-clean-rest


def corpus(name):
    return hybrid.read_corpus(hybrid.find_corpus("LibriSpeech") / name)


@functools.cache
def outputs(name, step=1):
    """Log probabilities [T, labels] of each utterance, and its text."""
    utterances, path = corpus(name)[::step], KEPT / f"{name}-{step}.npz"
    if not path.exists():
        from transformers import AutoModelForCTC

        network, tables = AutoModelForCTC.from_pretrained(NETWORK), []
        for one in utterances:
            samples = torch.from_numpy(soundfile.read(one.path, dtype="float32")[0])
            samples = torch.nn.functional.layer_norm(samples, samples.shape)
            with torch.autocast("cpu", enabled=torch.cpu._is_avx512_bf16_supported()):
                tables.append(network(samples[None]).logits[0].float().log_softmax(1).numpy())
        KEPT.mkdir(parents=True, exist_ok=True)
        np.savez(path, *tables)
    return list(np.load(path).values()), [one.text for one in utterances]


def tuning():
    return outputs("dev-clean-rest", TUNING_STEP)


def measured(decode, tables, texts):
    """% errors, and times real time."""
    started = time.perf_counter()
    heard = [decode(table) for table in tables]
    speed = sum(map(len, tables)) * ROW_SECONDS / (time.perf_counter() - started)
    said = list(map(hybrid.words_of, texts))
    errors = sum(map(Levenshtein.distance, map(hybrid.words_of, heard), said))
    return 100 * errors / sum(map(len, said)), speed


def ours(**options):
    return hybrid.Decoder(LABELS, **{"grammar": os.environ["HYBRID_ARPA"]} | options)


def pyctcdecode_with():
    from pyctcdecode import build_ctcdecoder

    peer = build_ctcdecoder([label.lower() for label in LABELS], os.environ["HYBRID_ARPA"], words())

    def with_weights(alpha=0.5, beta=1.5):
        peer.reset_params(alpha=alpha, beta=beta)
        return peer.decode

    return with_weights


def flashlight_with():
    from flashlight.lib.text.decoder import (  # fmt: skip
        CriterionType,
        LexiconDecoder,
        LexiconDecoderOptions,
        SmearingMode,
        Trie,
    )
    from flashlight.lib.text.decoder.kenlm import KenLM
    from flashlight.lib.text.dictionary import Dictionary

    known = [word for word in words() if set(word.upper()) <= set(LABELS)]
    names, space = Dictionary([*known, "<unk>"]), LABELS.index("|")
    language, trie = KenLM(os.environ["HYBRID_ARPA"], names), Trie(len(LABELS), space)
    for number, word in enumerate(known):
        _, score = language.score(language.start(False), number)
        trie.insert([*map(LABELS.index, word.upper()), space], number, score)
    trie.smear(SmearingMode.MAX)

    def with_weights(weight, bonus):
        options = LexiconDecoderOptions(
            50, len(LABELS), 25, weight, bonus, -np.inf, 0, False, CriterionType.CTC
        )
        peer = LexiconDecoder(options, trie, language, space, 0, len(known), [], False)

        def decode(table):
            best, *_ = peer.decode(table.ctypes.data, *table.shape)
            return " ".join(known[number] for number in best.words if 0 <= number < len(known))

        return decode

    return with_weights


@functools.cache
def words():
    import gzip

    with gzip.open(os.environ["HYBRID_ARPA"], "rt") as file:
        lines = itertools.dropwhile(lambda line: "1-grams" not in line, file)
        unigrams = itertools.takewhile(str.strip, itertools.islice(lines, 1, None))
        return [word for line in unigrams if (word := line.split()[1])[0] != "<"]


def peers():
    """All tuned on dev-clean-rest, and tested on dev-clean-2."""
    torch.set_num_threads(1)
    test, usual = outputs("dev-clean-2"), ours()
    tuned = ours().tune(*tuning())
    print(
        "ours is tuned to",
        *(tuned.settings[f"decoding.{key}"] for key in ("language_weight", "word_penalty")),
    )

    def report(name, decode):
        measured(decode, test[0][:5], test[1][:5])
        print("{}: {:.2f}% errors, {:,.0f} times real time".format(name, *measured(decode, *test)))

    plain = hybrid.Decoder(LABELS)
    report("the best path", lambda table: plain.decode(table).text)
    report("ours, untuned", lambda table: usual.decode(table).text)
    report("ours, tuned", lambda table: tuned.decode(table).text)
    report(
        "ours, with times", lambda table: " ".join(one.word for one in tuned.decode(table).words)
    )
    grids = {
        pyctcdecode_with: itertools.product((0.3, 0.5, 0.7), (0.0, 1.5)),
        flashlight_with: itertools.product((0.8, 1.4, 2.0), (-1.0, 0.5)),
    }
    for make, grid in grids.items():
        peer, name = make(), make.__name__.removesuffix("_with")
        if make is pyctcdecode_with:
            report(f"{name}, untuned", peer())
        best = min(grid, key=lambda weights, peer=peer: measured(peer(*weights), *tuning())[0])
        report(f"{name}, tuned to {best}", peer(*best))


def rare_names(texts, count=100):
    """The words of the texts that the books use least, or never."""
    ranks = {word: rank for rank, word in enumerate(words())}
    said = sorted({word for text in texts for word in hybrid.words_of(text) if word.isalpha()})
    return sorted(said, key=lambda word: -ranks.get(word, len(ranks)))[:count]


def missed(wanted, texts, heard):
    """How many occurrences of the wanted words are not heard, and how many there are."""
    lost = total = 0
    for pair in zip(texts, heard, strict=True):
        said, found = (collections.Counter(hybrid.words_of(text)) for text in pair)
        lost += sum((said - found)[word] for word in said.keys() & wanted)
        total += sum(said[word] for word in said.keys() & wanted)
    return lost, total


def try_hotwords(name, decode, sounds, texts):
    hot = rare_names(texts)
    has_one = [bool(set(hot) & set(hybrid.words_of(text))) for text in texts]
    for hotwords in [], hot:
        heard = [one.text for one in decode(sounds, hotwords=hotwords)]
        others = [pair for pair, own in zip(zip(heard, texts), has_one) if not own]  # noqa: B905
        errors = sum(Levenshtein.distance(*map(hybrid.words_of, pair)) for pair in others)
        rate = errors / sum(len(text.split()) for _, text in others)
        lost, total = missed(set(hot), texts, heard)
        print(
            f"{name}, {len(hotwords)} hot: {lost} of {total} missed; {rate:.2%} where none is said"
        )
    started = time.perf_counter()
    decode([], hotwords=hot[::-1])
    print(f"{name}: adding them takes {1000 * (time.perf_counter() - started):.0f} ms")


def hotwords():
    torch.set_num_threads(1)
    try_hotwords(NETWORK, ours().decode_batch, *outputs("dev-clean-2"))
    test = corpus("dev-clean-2")
    english = hybrid.Recognizer.load("english", "cpu")
    try_hotwords("english", english.recognize_batch, test, [one.text for one in test])


def spelling():
    """With a tenth of the test's different words taken out of the n-gram model."""
    import gzip

    tables, texts = outputs("dev-clean-2")
    said = sorted({word for text in texts for word in hybrid.words_of(text)})
    gone = set(random.Random(0).sample(said, len(said) // 10))
    with gzip.open(os.environ["HYBRID_ARPA"], "rt") as file:
        kept = [line for line in file if gone.isdisjoint(line.split()[1:])]
    orders = collections.Counter(
        line.split("\t")[1].count(" ") + 1 for line in kept if "\t" in line
    )
    counts = iter(f"ngram {order}={count}\n" for order, count in sorted(orders.items()))
    path = KEPT / "fewer.arpa"
    path.write_text("".join(next(counts) if line[:6] == "ngram " else line for line in kept))
    heard = [one.text for one in ours(grammar=path).decode_batch(tables)]
    path.unlink()
    print("{} of {} occurrences are missed".format(*missed(gone, texts, heard)))


if __name__ == "__main__":
    run_each(peers, hotwords, spelling)
