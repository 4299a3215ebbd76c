"""Ending all processes, with the cause, when one fails or falls silent.

A collective would wait for a lost host for half an hour, and a busy process would not notice at
all. So each process has a thread that beats on the group's store, and watches the others' beats.
"""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator

from torch.distributed import Store

from hybrid.errors import HybridError

BEAT_SECONDS, SILENT_SECONDS = 1.0, 40.0
ADVICE = "run the same command with --resume to go on"


@contextlib.contextmanager
def watching(store: Store, rank: int, size: int) -> Iterator[None]:
    """`store` must be new to this training."""
    watch = _Watch(store, rank, size)
    thread = threading.Thread(target=watch.run, daemon=True)
    thread.start()
    try:
        yield
    except BaseException as error:
        watch.finished.set()
        if isinstance(error, RuntimeError) and _is_from_a_collective(error):
            cause = watch.cause() or f"another process has died, or the link has failed ({error})"
            raise HybridError(f"{cause}; {ADVICE}") from None
        with contextlib.suppress(RuntimeError):
            reason = str(error) if isinstance(error, HybridError) else repr(error)
            store.compare_set("cause", "", f"process {rank} stopped: {reason}")
        raise
    else:
        with contextlib.suppress(RuntimeError):  # the leader, and its store, may have left
            store.set(f"done{rank}", "yes")
    finally:
        watch.finished.set()
        thread.join(2 * BEAT_SECONDS)


def _is_from_a_collective(error: RuntimeError) -> bool:
    return any(word in str(error).lower() for word in ("gloo", "nccl", "connection", "broken pipe"))


class _Watch:
    def __init__(self, store: Store, rank: int, size: int) -> None:
        self.store = store
        self.rank = rank
        self.watched = (rank + 1) % size
        self.finished = threading.Event()
        self.last_heard = time.monotonic()
        self.reason = ""

    def cause(self) -> str:
        with contextlib.suppress(RuntimeError):
            return self.store.get("cause").decode() if self.store.check(["cause"]) else ""
        return ""

    def run(self) -> None:
        """The store is asked on yet another thread, since a lost host makes that block."""
        threading.Thread(target=self._listen, daemon=True).start()
        while not self.finished.wait(BEAT_SECONDS):
            if time.monotonic() - self.last_heard > SILENT_SECONDS:
                self.reason = f"process {self.watched} has not answered for {SILENT_SECONDS:.0f} s"
            # The main thread gets a moment to meet the same fault, and to end more gently.
            if self.reason and not self.finished.wait(3 * BEAT_SECONDS):
                print(f"error: {self.reason}; {ADVICE}", file=sys.stderr, flush=True)
                os._exit(1)

    def _listen(self) -> None:
        beats = 0
        while not self.finished.wait(BEAT_SECONDS):
            with contextlib.suppress(RuntimeError):
                self.store.add(f"beats{self.rank}", 1)
                heard = self.store.add(f"beats{self.watched}", 0)
                if heard > beats or self.store.check([f"done{self.watched}"]):
                    beats = heard
                    self.last_heard = time.monotonic()
                self.reason = self.reason or self.cause()
