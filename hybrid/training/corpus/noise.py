"""The user's recordings of noise."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from hybrid.data.corpora.recordings import recordings_below
from hybrid.data.signals import read_signal
from hybrid.data.utterance import Utterance
from hybrid.errors import HybridError
from hybrid.features.frontend import FrontEnd
from hybrid.progress import track


def noise_files(places: Sequence[Path]) -> list[Path]:
    """Each place is a recording, or a folder of them."""
    files = []
    for place in places:
        if not (found := [place] if place.is_file() else recordings_below(place)):
            raise HybridError(f"there are no recordings of noise at {place}; check the path")
        files += found
    return files


def noise_clips(front_end: FrontEnd, files: Sequence[Path]) -> list[Tensor]:
    """Each file's samples at the front end's rate, less those too short for a frame."""
    signals = (read_signal(Utterance(path)) for path in track(files, "noise"))
    clips = (front_end.resample(torch.from_numpy(one.values), one.rate) for one in signals)
    return [clip for clip in clips if len(clip) > front_end.window]
