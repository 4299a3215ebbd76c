"""Recognising on several cores, in forked processes that share one copy of the model."""

import itertools
import math
import multiprocessing
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import torch

from hybrid.data.utterance import Utterance
from hybrid.encoders import loading
from hybrid.errors import HybridError
from hybrid.recognition.transcribing import Outcome, Transcriber

SHARES_FOR_A_JOB, LARGEST_SHARE = 8, 64  # small shares end together, and large ones fill batches
_work: list[tuple[Transcriber, Sequence[Utterance], int]] = []  # of a forked process


def in_jobs(
    transcriber: Transcriber, utterances: Sequence[Utterance], nbest: int, jobs: int | None
) -> Iterator[Outcome]:
    """As `Transcriber.each`. A card's model, a single file or a system without fork has threads."""
    if jobs is None:
        yield from transcriber.each(utterances, nbest)
        return
    if jobs < 1:
        raise HybridError(f"jobs must be at least 1; got {jobs}")
    jobs = min(jobs, multiprocessing.cpu_count())
    can_fork = "fork" in multiprocessing.get_all_start_methods()
    if min(jobs, len(utterances)) > 1 and can_fork and transcriber.model.device.type == "cpu":
        yield from _forked(transcriber, utterances, nbest, jobs)
        return
    threads = torch.get_num_threads()
    torch.set_num_threads(jobs)
    try:
        yield from transcriber.each(utterances, nbest)
    finally:
        torch.set_num_threads(threads)


def _forked(
    transcriber: Transcriber, utterances: Sequence[Utterance], nbest: int, jobs: int
) -> Iterator[Outcome]:
    size = min(math.ceil(len(utterances) / jobs / SHARES_FOR_A_JOB), LARGEST_SHARE)
    shares = [slice(first, first + size) for first in range(0, len(utterances), size)]
    model = transcriber.model
    model.front_end.load_weights()
    if model.takes_proposals:
        loading.with_text_decoder(model.settings.encoder, model.device)
    forking = multiprocessing.get_context("fork")
    pool = ProcessPoolExecutor(jobs, forking, _start, (transcriber, utterances, nbest))
    try:
        yield from itertools.chain.from_iterable(pool.map(_recognize, shares))
    except BrokenProcessPool:
        raise HybridError("a job was killed, perhaps for lack of memory; use fewer jobs") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _start(transcriber: Transcriber, utterances: Sequence[Utterance], nbest: int) -> None:
    torch.set_num_threads(1)
    _work.append((transcriber, utterances, nbest))


def _recognize(share: slice) -> list[Outcome]:
    transcriber, utterances, nbest = _work[-1]
    return list(transcriber.each(utterances[share], nbest))
