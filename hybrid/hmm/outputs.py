"""What the states emit, bound to one set of sequences: the interface, and its simpler kinds."""

from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from hybrid.hmm.parameters import Parameters, logs, normalized
from hybrid.hmm.sequences import Sequences, joined
from hybrid.models.model import Model

START_SMOOTHING = 0.2  # EM can hardly raise a probability that starts near zero


class Outputs:
    """Its arrays are in `parameters`, which it changes. Rows are the sequences' padded rows."""

    parameters: Parameters

    def scores(self) -> Tensor:
        """[M, S] log likelihoods."""
        raise NotImplementedError

    def start(self, states: np.ndarray, are_known: bool) -> None:
        """Give the arrays that are missing their first values, from each frame's state [N]."""
        raise NotImplementedError

    def update(self, occupancy: Tensor, learned: Collection[str]) -> None:
        """The M-step, for the occupancy [M, S] that the last scores led to."""
        raise NotImplementedError

    def finish(self) -> None:
        """Bring `parameters` up to date."""


class Symbols(Outputs):
    """Only the symbols that occur are worked on, so their numbers may be large."""

    def __init__(
        self,
        data: Sequences,
        parameters: Parameters,
        size: tuple[int, int],
        floor: float,
        device: torch.device,
    ) -> None:
        self.data = data
        self.parameters = parameters
        self.size = size
        self.floor = floor
        symbols = data.frames[:, 0]
        is_outside = (symbols < 0) | (symbols >= size[1]) | (symbols != symbols.round())
        data.refuse(
            is_outside,
            f"has symbols outside 0 to {size[1] - 1}; use whole numbers, and set "
            "discrete.codewords to how many there are",
        )
        occurs = np.bincount(symbols.astype(np.int64)) > 0
        self.used = np.flatnonzero(occurs)
        self.codes = (occurs.cumsum() - 1)[symbols.astype(np.int64)]
        self.rows = torch.as_tensor(data.padded(self.codes), device=device)
        self.is_learned = False
        if "emissionprob_" in parameters:
            self.table = parameters["emissionprob_"][:, self.used]

    def scores(self) -> Tensor:
        table = torch.as_tensor(logs(self.table).T.copy(), device=self.rows.device)
        return table.index_select(0, self.rows)

    def start(self, states: np.ndarray, are_known: bool) -> None:
        if "emissionprob_" not in self.parameters:
            cells = states * len(self.used) + self.codes
            count = self.size[0] * len(self.used)
            counts = np.bincount(cells, minlength=count).reshape(self.size[0], -1)
            smoothing = self.floor if are_known else START_SMOOTHING
            smoothed = counts + smoothing * counts.mean(0)
            self.table = normalized(smoothed, smoothed)
            self.is_learned = True

    def update(self, occupancy: Tensor, learned: Collection[str]) -> None:
        if "emissionprob_" in learned:
            counts = occupancy.new_zeros(self.table.shape[::-1])
            counts.scatter_add_(0, self.rows[:, None].expand_as(occupancy), occupancy)
            self.table = normalized(counts.numpy(force=True).T, self.table)
            self.is_learned = True

    def finish(self) -> None:
        """The floor keeps an unseen symbol's score finite, but a zero that was given stays."""
        if self.is_learned:
            whole = np.zeros(self.size)
            whole[:, self.used] = self.table
            is_possible = self.parameters.get("emissionprob_", np.ones(1)) > 0
            np.maximum(whole, self.floor * is_possible, out=whole)
            self.parameters["emissionprob_"] = whole / whole.sum(1, keepdims=True)


def origin_of(model: Model) -> np.ndarray | float:
    """[D] what is taken from the caller's frames before the model sees them."""
    return model.tables["origin"].numpy() if "origin" in model.tables else 0.0


class Borrowed(Outputs):
    """An emission of the speech models: a predictor, a quantiser or a network."""

    def __init__(
        self, data: Sequences, parameters: Parameters, model: Model, seed: int = 0
    ) -> None:
        self.seed = seed
        self.data = data
        self.parameters = parameters
        self.emission = model.emission
        centred = data.frames - origin_of(model)
        frames = torch.as_tensor(data.padded(centred), device=model.device)
        prepared = []
        for table, sizes in data.tables(frames.double()):
            lengths = torch.as_tensor(sizes, device=model.device)
            prepared.append(self.emission.prepare(model.front_end.finish(table, lengths), lengths))
        self.inputs = joined(prepared)
        self._put_probabilities()

    def scores(self) -> Tensor:
        return self.emission.score(self.inputs[None], None)[0].double()

    def start(self, states: np.ndarray, are_known: bool) -> None:
        inputs = torch.as_tensor(self.data.unpadded(self.inputs), device=self.inputs.device)
        with torch.random.fork_rng([inputs.device] if inputs.is_cuda else []):
            torch.manual_seed(self.seed)
            self.emission.initialize(inputs, torch.as_tensor(states, device=inputs.device))
        self._put_probabilities()

    def update(self, occupancy: Tensor, learned: Collection[str]) -> None:
        if "emissionprob_" in learned:
            columns = torch.arange(self.emission.count, device=occupancy.device)[None]
            statistics = self.emission.statistics(self.inputs[None], columns, occupancy[None])
            self.emission.update(statistics)

    def finish(self) -> None:
        if (table := self.emission.state_dict().get("probabilities")) is not None:
            self.parameters["emissionprob_"] = table.numpy(force=True).copy()

    def _put_probabilities(self) -> None:
        if "emissionprob_" in self.parameters:
            table = self.emission.get_buffer("probabilities")
            table.copy_(torch.from_numpy(self.parameters["emissionprob_"]))
