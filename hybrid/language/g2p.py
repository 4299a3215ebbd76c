"""Letter-to-sound rules (G2P), learned from a lexicon in any language.

EM finds which letter of each word makes which of its phones. A word is then a sentence of such
pairs, called graphones, and an n-gram model of those sentences pronounces new words.
"""

import functools
import itertools
import math
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hybrid.jit import kernel, map_on_threads
from hybrid.language import kneser_ney
from hybrid.language.ngrams import END, MARKERS, ROOT, START, Ngrams, Trie
from hybrid.language.text import folded

Pronunciation = tuple[str, ...]
ORDER = 7
MOST_NGRAMS = 250_000
EM_ITERATIONS = 6
BEAM_WIDTH = 12
LONGEST_WORD = 60
WORDS_AT_ONCE = 2000  # for one thread
# Letters that orthographies add to the Latin alphabet, each with the nearest plain ones.
NEAREST = {
    "ɛ": "e", "ε": "e", "ə": "e", "ǝ": "e", "ɔ": "o", "ω": "o", "ø": "o", "ɨ": "i", "ɪ": "i",
    "ɩ": "i", "ı": "i", "ʉ": "u", "ʊ": "u", "ɑ": "a", "æ": "ae", "œ": "oe", "ŋ": "ng", "ɲ": "ny",
    "ʃ": "sh", "ʒ": "zh", "ɓ": "b", "ɗ": "d", "ɖ": "d", "đ": "d", "ð": "th", "þ": "th", "ł": "l",
    "ɣ": "g", "ƙ": "k", "ʋ": "v", "ħ": "h", "ʔ": "",
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Guesser:
    """`graphones` has words such as "x K S", sorted, and reads a word from its last letter."""

    graphones: Ngrams

    def guess(
        self, words: Sequence[str], phones: Collection[str] | None = None
    ) -> list[Pronunciation]:
        """The likeliest pronunciations that use only `phones`; () where a letter is unknown."""
        if len(words) > WORDS_AT_ONCE:
            firsts = range(0, len(words), WORDS_AT_ONCE)
            parts = [words[first : first + WORDS_AT_ONCE] for first in firsts]
            guessed = map_on_threads(lambda part: self.guess(part, phones), parts)
            return list(itertools.chain(*guessed))
        allowed = [phones is None or all(one in phones for one in sound) for sound in self._sounds]
        spelt = [self._known_letters(word) for word in words]
        spans = np.array([self._spans[letter] for word in spelt for letter in word], np.int64)
        bounds = np.cumsum([0, *map(len, spelt)])
        model = self.graphones
        penalties = np.where(allowed, 0.0, -np.inf)
        chosen = _best_graphones(penalties, model.trie, model.start, spans.reshape(-1, 2), bounds)
        return [
            sum((self._sounds[graphone] for graphone in chosen[first:stop][::-1]), ())
            for first, stop in itertools.pairwise(bounds)
        ]

    @functools.cached_property
    def _sounds(self) -> list[Pronunciation]:
        return [tuple(graphone.split(" ")[1:]) for graphone in self.graphones.vocabulary]

    @functools.cached_property
    def _spans(self) -> dict[str, tuple[int, int]]:
        """The first graphone of each letter, and the one after its last."""
        spans: dict[str, tuple[int, int]] = {}
        for number, graphone in enumerate(self.graphones.spoken_words, len(MARKERS)):
            spans[graphone[0]] = spans.get(graphone[0], (number, 0))[0], number + 1
        return spans

    def _known_letters(self, word: str) -> str:
        """Unknown accents and signs are dropped; a letter of another alphabet leaves nothing."""
        near = (
            own if own in self._spans else NEAREST.get(own, own)[::-1] for own in _letters(word)
        )
        letters = [
            letter
            for letter in "".join(near)
            if letter in self._spans or unicodedata.category(letter) in ("Ll", "Lo", "Nd")
        ]
        usable = len(letters) <= LONGEST_WORD and all(letter in self._spans for letter in letters)
        return "".join(letters) if usable else ""


def learn(entries: Mapping[str, Sequence[Pronunciation]]) -> Guesser | None:
    """Rules from words and their pronunciations; None if no word's letters fit its phones."""
    pairs = [
        (_letters(word), spoken)
        for word in sorted(entries)
        for spoken in entries[word]
        if len(word) <= LONGEST_WORD and not any(map(str.isdigit, word))
    ]
    if not pairs:
        return None
    # Two phones are enough for a letter of an alphabet, but not for a sign that is a syllable.
    ratio = sum(len(spoken) for _, spoken in pairs) / sum(len(word) for word, _ in pairs)
    widest = max(2, math.ceil(ratio + 0.9))
    alphabet = sorted({letter for word, _ in pairs for letter in word})
    letter_ids = {letter: number for number, letter in enumerate(alphabet)}
    letters = np.array([letter_ids[letter] for word, _ in pairs for letter in word])
    letter_bounds = np.cumsum([0, *(len(word) for word, _ in pairs)])
    phone_bounds = np.cumsum([0, *(len(spoken) + 1 for _, spoken in pairs)])
    sounds, runs = _runs([spoken for _, spoken in pairs], widest)
    # A first push towards one phone for a letter, which EM is free to undo.
    usual = np.array(
        [1.0 if len(sound) == 1 else 0.1 ** max(len(sound) - 1, 1) for sound in sounds]
    )
    chances = np.tile(usual, (len(alphabet), 1))
    for _ in range(EM_ITERATIONS):
        counts, chosen = _align(chances, letters, letter_bounds, runs, phone_bounds)
        chances = counts / counts.sum(1, keepdims=True).clip(1e-30)
    fits = chosen[letter_bounds[:-1]] >= 0
    if not fits.any():
        return None
    used, tokens = np.unique((letters * len(sounds) + chosen)[chosen >= 0], return_inverse=True)
    names = [
        " ".join([alphabet[letter], *sounds[sound][::-1]])
        for letter, sound in zip(*np.divmod(used, len(sounds)), strict=True)
    ]
    ends = np.diff(letter_bounds)[fits].cumsum()
    marked = np.insert(tokens + len(MARKERS), np.repeat(ends, 2), np.tile([END, START], len(ends)))
    stream = np.roll(marked, 1).astype(np.int32)
    return Guesser(kneser_ney.estimate([*MARKERS, *names], stream, ORDER, MOST_NGRAMS))


def _letters(word: str) -> str:
    """Last first, as endings decide much of how a word is said. Accents and jamo stand apart."""
    return unicodedata.normalize("NFD", folded(word))[::-1]


def _runs(spoken: list[Pronunciation], widest: int) -> tuple[list[Pronunciation], np.ndarray]:
    """The different runs of phones, and [places, widest + 1] the run of each length at each place.

    Each pronunciation is reversed, and has one place more than it has phones.
    """
    names = sorted({phone for phones in spoken for phone in phones})
    ids = {phone: number for number, phone in enumerate(names, 1)}
    flat = np.array([ids.get(phone, 0) for phones in spoken for phone in (*phones[::-1], "")])
    runs = np.zeros((len(flat), widest + 1), np.int64)
    sounds = list[Pronunciation]([()])
    for length in range(1, widest + 1):
        last = np.roll(flat, 1 - length)
        possible = (last > 0) & ((runs[:, length - 1] > 0) | (length == 1))
        keys = runs[possible, length - 1] * len(names) + last[possible] - 1
        keys, found = np.unique(keys, return_inverse=True)
        runs[possible, length] = len(sounds) + found
        sounds += [(*sounds[key // len(names)], names[key % len(names)]) for key in keys]
    return sounds, runs


@kernel
def _align(
    chances: np.ndarray,
    letters: np.ndarray,
    letter_bounds: np.ndarray,
    runs: np.ndarray,
    phone_bounds: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """An E step: expected counts like chances [letters, runs], and each letter's best run or -1."""
    counts = np.zeros(chances.shape)
    chosen = np.full(len(letters), -1)
    for word in range(len(letter_bounds) - 1):
        first = letter_bounds[word]
        length = letter_bounds[word + 1] - letter_bounds[word]
        at = phone_bounds[word]
        phones = phone_bounds[word + 1] - phone_bounds[word] - 1
        alpha, beta, best = np.zeros((3, length + 1, phones + 1))
        best_width = np.zeros((length + 1, phones + 1), np.int64)
        alpha[0, 0] = beta[length, phones] = best[length, phones] = 1.0
        for i in range(length - 1, -1, -1):
            for j in range(phones + 1):
                for width in range(min(runs.shape[1], phones - j + 1)):
                    chance = chances[letters[first + i], runs[at + j, width]]
                    beta[i, j] += chance * beta[i + 1, j + width]
                    if chance * best[i + 1, j + width] > best[i, j]:
                        best[i, j] = chance * best[i + 1, j + width]
                        best_width[i, j] = width
        done = 0
        for i in range(length if best[0, 0] > 0 else 0):
            for j in range(phones + 1):
                for width in range(min(runs.shape[1], phones - j + 1)):
                    letter = letters[first + i]
                    run = runs[at + j, width]
                    arriving = alpha[i, j] * chances[letter, run]
                    alpha[i + 1, j + width] += arriving
                    counts[letter, run] += arriving * beta[i + 1, j + width] / beta[0, 0]
            chosen[first + i] = runs[at + done, best_width[i, done]]
            done += best_width[i, done]
    return counts, chosen


@kernel
def _best_graphones(
    penalties: np.ndarray, trie: Trie, start: int, spans: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """A beam search for each word: the graphone of each letter, which lies in its span [n, 2]."""
    chosen = np.zeros(len(spans), np.int64)
    shape = (LONGEST_WORD + 2, BEAM_WIDTH)
    scores = np.zeros(shape)
    states = np.zeros(shape, np.int64)
    parents, graphones = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
    logs = np.zeros(len(penalties))
    following = np.zeros(len(penalties), np.int64)
    for word in range(len(bounds) - 1):
        length = bounds[word + 1] - bounds[word]
        alive = 1
        states[0, 0] = start
        for step in range(length + 1):
            low = END
            high = END + 1
            found = 0
            row = step + 1
            if step < length:
                low, high = spans[bounds[word] + step, 0], spans[bounds[word] + step, 1]
            for rank in range(alive):
                for graphone in range(low, high):
                    logs[graphone] = np.inf
                    following[graphone] = ROOT
                # One walk down the backoff chain scores all the letter's graphones.
                state, paid = states[step, rank], scores[step, rank]
                while state >= 0:
                    node = trie.first_child[state]
                    stop = trie.first_child[state + 1]
                    above = stop
                    while node < above:
                        middle = (node + above) // 2
                        if trie.words[middle] < low:
                            node = middle + 1
                        else:
                            above = middle
                    while node < stop and trie.words[node] < high:
                        graphone = trie.words[node]
                        if logs[graphone] == np.inf:
                            logs[graphone] = paid + trie.log_probabilities[node]
                        is_state = node < len(trie.shorter) and trie.shorter[node] >= 0
                        if is_state and following[graphone] == ROOT:
                            following[graphone] = node
                        node += 1
                    paid += trie.backoffs[state]
                    state = trie.shorter[state] if state != ROOT else -1
                for graphone in range(low, high):
                    score = logs[graphone] + penalties[graphone]
                    place = found
                    if score == -np.inf or (found == BEAM_WIDTH and score <= scores[row, -1]):
                        continue
                    # It replaces the one in the same state, or takes a free or the worst place.
                    for other in range(found):
                        if states[row, other] == following[graphone]:
                            place = other
                    if place < found and score <= scores[row, place]:
                        continue
                    place = min(place, BEAM_WIDTH - 1)
                    found = max(found, place + 1)
                    while place > 0 and scores[row, place - 1] < score:
                        scores[row, place] = scores[row, place - 1]
                        for table in states, parents, graphones:
                            table[row, place] = table[row, place - 1]
                        place -= 1
                    scores[row, place], states[row, place] = score, following[graphone]
                    parents[row, place], graphones[row, place] = rank, graphone
            alive = found
        rank = parents[length + 1, 0]
        for row in range(length if alive else 0, 0, -1):
            chosen[bounds[word] + row - 1] = graphones[row, rank]
            rank = parents[row, rank]
    return chosen
