"""PocketSphinx with its own English model, on the samples that we read."""

import re

import soundfile
from pocketsphinx import Decoder
from scipy import signal

RATE, FRAME_SECONDS = 16000, 0.01


def samples_of(utterance, rate=RATE):
    samples, own_rate = soundfile.read(utterance.path, always_2d=True)
    return signal.resample_poly(samples.mean(1), rate, own_rate)


class Sphinx:
    def __init__(self, **options):
        self.decoder = Decoder(loglevel="FATAL", **options)

    def words(self, samples):
        self._hear(samples)
        found = self.decoder.hyp()
        return found.hypstr.split() if found else []

    def times(self, samples, words):
        """Each word's start and end, in seconds; None if it lacks a word or finds no path."""
        if not all(map(self.decoder.lookup_word, words)):
            return None
        self.decoder.set_align_text(" ".join(words))
        self._hear(samples)
        spoken = [one for one in self.decoder.seg() or () if not re.match(r"[<\[(]", one.word)]
        times = [
            (one.start_frame * FRAME_SECONDS, (one.end_frame + 1) * FRAME_SECONDS) for one in spoken
        ]
        return times if len(times) == len(words) else None

    def _hear(self, samples):
        self.decoder.start_utt()
        whole = (samples * 32768).clip(-32768, 32767).astype("<i2")
        self.decoder.process_raw(whole.tobytes(), full_utt=True)
        self.decoder.end_utt()
