import pytest
import torch
from oracle import left_to_right
from torch.testing import assert_close

from hybrid import HybridError, forward


def test_a_second_derivative_is_refused():
    scores = torch.randn(1, 4, 2, requires_grad=True)
    loss = forward(scores, left_to_right(2)).sum() + scores.square().sum()
    (gradient,) = torch.autograd.grad(loss, scores, create_graph=True)
    with pytest.raises(HybridError, match="differentiated twice"):
        gradient.sum().backward()


def test_forward_works_inside_compiled_code():
    graph, scores = left_to_right(3), torch.randn(2, 9, 3, requires_grad=True)

    def loss(logits):
        return -forward(logits.log_softmax(2), graph, [9, 5]).sum()

    compiled = torch.compile(loss, backend="aot_eager")
    assert_close(
        torch.autograd.grad(compiled(scores), scores), torch.autograd.grad(loss(scores), scores)
    )
