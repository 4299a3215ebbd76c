"""A device that computes on the CPU, but refuses to be mixed with it, as a card does.

Its tensors claim to be on "meta". It counts what would be launches on a card, and the times that
the host would wait for one. It can record and replay work as a CUDA graph does.
"""

import collections
import contextlib
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

from hybrid.search import occupancy
from hybrid.training import capture
from hybrid.training.stages import backprop

DEVICE, CPU = torch.device("meta"), torch.device("cpu")
aten = torch.ops.aten
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
# The shapes or values that these give must come back to the host.
WAITING = (aten._local_scalar_dense, aten.nonzero, aten.bincount, aten._unique2, aten.equal)
WAITING += (aten.masked_select, aten._linalg_eigh, aten._linalg_check_errors)
FREE = (aten.empty, aten.new_empty, aten.empty_like, aten.empty_strided, aten._unsafe_view)
SUBSCRIPTS, ARRAYS = (torch.Tensor.__getitem__, torch.Tensor.__setitem__), (list, np.ndarray)
launches, waits = collections.Counter(), collections.Counter()
_being_recorded = []


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        made = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        made.real_values = values
        return made

    def __repr__(self):
        return f"OnDevice({self.real_values})"

    def __deepcopy__(self, seen):
        copied = self.detach().clone()
        return (
            torch.nn.Parameter(copied, self.requires_grad)
            if isinstance(self, torch.nn.Parameter)
            else copied
        )

    is_meta = False

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert a device's tensor to numpy")
        return self.detach().cpu().numpy()

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), options=None):
        return _run(function, arguments, options or {})


def _run(function, arguments, options):
    kind, target = function.overloadpacket, options.get("device")
    tensors = [one for one in pytree.tree_leaves((arguments, options)) if torch.is_tensor(one)]
    reads_device = any(isinstance(one, OnDevice) for one in tensors)
    if not reads_device and target != DEVICE:
        assert not (_being_recorded and torch.Tag.nondeterministic_seeded in function.tags)
        return function(*arguments, **options)
    strays = [one for one in tensors if not isinstance(one, OnDevice) and one.ndim]
    if kind in INDEXING and isinstance(arguments[0], OnDevice):  # a card takes the host's indices
        strays = [one for one in strays if one.is_floating_point()]
        waits.update(
            [kind] * any(getattr(one, "dtype", None) == torch.bool for one in arguments[1])
        )
    if reads_device and strays and kind is not aten.copy_:
        raise RuntimeError(f"{function} expected all tensors to be on the same device")
    to_host = target == CPU or (kind is aten.copy_ and not isinstance(arguments[0], OnDevice))
    waits.update([kind] * (reads_device and (to_host or kind in WAITING)))
    inner, named = pytree.tree_map_only(OnDevice, lambda one: one.real_values, (arguments, options))
    named |= {"device": CPU} if target else {}
    result = function(*inner, **named)
    if not (function.is_view or kind in FREE or torch.Tag.inplace_view in function.tags):
        from_host = any(one.ndim and not isinstance(one, OnDevice) for one in tensors)
        assert not (_being_recorded and from_host), f"{function} reads the host in a capture"
        _launched(kind, lambda: function(*inner, **named), result)
    if to_host:
        return result
    result = pytree.tree_map_only(torch.Tensor, OnDevice, result)
    return (
        result
        if result is None
        else return_and_correct_aliasing(function, arguments, options, result)
    )


def _launched(name, work, results):
    launches.update([name])
    for graph in _being_recorded:
        graph.kernels.append((work, results))


class _Graph:
    """Recording did the work, so the first replay has none."""

    def __init__(self):
        self.kernels = []
        self.replays = 0

    @torch.no_grad()
    def replay(self):
        launches.update(["replay"])
        self.replays += 1
        for work, results in self.kernels if self.replays > 1 else ():
            for old, new in zip(*map(pytree.tree_leaves, (results, work())), strict=True):
                if old is not new and torch.is_tensor(old):
                    old.copy_(new)


@contextlib.contextmanager
def _recording(device, sharing):
    before = waits.copy()
    _being_recorded.append(_Graph())
    try:
        yield _being_recorded[0]
    finally:
        _being_recorded.clear()
    assert waits == before, f"a capture waits for {waits - before}"


def _searched_on_card(scores, graphs, lengths, around_kernels=occupancy._on_card):
    """All but the Triton kernels runs as on a card. The CPU's search gives their results."""
    from hybrid.search.gpu import backend

    with mock.patch.object(backend, "_launch") as launch:
        found = around_kernels(scores, graphs, lengths)
    launches["triton"] += launch.call_count
    given = pytree.tree_map_only(OnDevice, lambda one: one.real_values, (scores, graphs, lengths))
    results = found.total.real_values, found.occupancy.real_values

    def work():
        for old, new in zip(results, occupancy.occupancies(*given), strict=False):
            old.copy_(new)

    work()
    for graph in _being_recorded:
        graph.kernels.append((work, None))
    return found


@contextlib.contextmanager
def with_cuda_graphs(replays=True):
    """Training takes the path that it takes on a card; without `replays`, launch by launch."""

    def stays_on(device):
        return device == DEVICE

    with (
        mock.patch.object(capture, "recording", _recording),
        mock.patch.object(occupancy, "_on_card", _searched_on_card),
        mock.patch.object(occupancy, "stays_on", stays_on),
        mock.patch.object(backprop, "stays_on", stays_on),
        contextlib.nullcontext() if replays else without_replays(),
    ):
        yield


def without_replays():
    return mock.patch.object(capture._Replayed, "_recorded", return_value=None)


class _Operations(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        return _run(function, arguments, options or {})


class _Constructors(TorchFunctionMode):
    """Asked for "meta", these would throw their values away before any dispatch."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        options = options or {}
        first, *rest = arguments or [None]
        is_new = function in (torch.tensor, torch.as_tensor) and not torch.is_tensor(first)
        if is_new and options.get("device") == DEVICE:
            return function(*arguments, **options | {"device": CPU}).to(DEVICE)
        if function in SUBSCRIPTS and isinstance(first, OnDevice):
            index, *value = rest
            index = index if isinstance(index, tuple) else (index,)
            index = [torch.as_tensor(one) if isinstance(one, ARRAYS) else one for one in index]
            value = [one if torch.is_tensor(one) else first.new_full((), one) for one in value]
            return function(first, tuple(index), *value)
        return function(*arguments, **options)


def _forget_constants():
    """Other tests use the real "meta" device, whose cached tensors must not mix with these."""
    for name, module in list(sys.modules.items()):
        if name.startswith(("hybrid.features", "hybrid.tensors")):
            for value in vars(module).values():
                if hasattr(value, "cache_clear"):
                    value.cache_clear()


def _in_turn(pool, function, items):
    return map(function, items)


@contextlib.contextmanager
def stand_in():
    """Yields the device."""
    _forget_constants()
    try:
        # The two modes hold for one thread, so no other may read the files.
        with _Constructors(), _Operations(), mock.patch.object(ThreadPoolExecutor, "map", _in_turn):
            yield DEVICE
    finally:
        _forget_constants()
