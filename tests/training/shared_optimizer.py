"""Run by each of two processes: alone, and then in a group that stops and resumes."""

import torch
from torch import nn
from torch.testing import assert_close

from hybrid.training import distributed
from hybrid.training.stages.optimizer import Optimizer

SHAPES = (6, 5), (5,), (4, 3), (3, 3)


def updated(slices):
    torch.manual_seed(0)
    parameters, state = [nn.Parameter(torch.randn(shape)) for shape in SHAPES], {}
    for steps in slices:
        optimizer = Optimizer(parameters, state, 0.1, True)
        for step in steps:
            for one in parameters:
                one.grad = torch.randn(one.shape)
            optimizer.step(step, 0.01)
        kept = len(state)
        state = distributed.merged(state)
    return parameters, state, kept


if __name__ == "__main__":
    alone, whole_state, _ = updated([range(1, 21)])
    with distributed.joining(torch.device("cpu")):
        shared, gathered_state, kept = updated([range(1, 8), range(8, 21)])
    distributed.leave()
    assert_close(shared, alone)
    assert_close(gathered_state, whole_state)
    assert 0 < kept < len(whole_state)
