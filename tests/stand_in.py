"""A device that computes on the CPU, but refuses to be mixed with it, as a card does.

Its tensors claim to be on "meta". It counts what would be launches on a card, and the times that
the host would wait for one.
"""

import collections
import contextlib
import sys

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

DEVICE, CPU = torch.device("meta"), torch.device("cpu")
aten = torch.ops.aten
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
# The shapes or values that these give must come back to the host.
WAITING = (aten._local_scalar_dense, aten.nonzero, aten.bincount, aten._unique2, aten.equal)
WAITING += (aten.masked_select, aten._linalg_eigh, aten._linalg_check_errors)
FREE = (aten.empty, aten.new_empty, aten.empty_like, aten.empty_strided, aten._unsafe_view)
SUBSCRIPTS, ARRAYS = (torch.Tensor.__getitem__, torch.Tensor.__setitem__), (list, np.ndarray)
launches, waits = collections.Counter(), collections.Counter()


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
    launches.update([kind] * (not function.is_view and kind not in FREE))
    inner, named = pytree.tree_map_only(OnDevice, lambda one: one.real_values, (arguments, options))
    result = function(*inner, **(named | ({"device": CPU} if target else {})))
    if to_host:
        return result
    result = pytree.tree_map_only(torch.Tensor, OnDevice, result)
    return (
        result
        if result is None
        else return_and_correct_aliasing(function, arguments, options, result)
    )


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


@contextlib.contextmanager
def stand_in():
    """Yields the device."""
    _forget_constants()
    try:
        with _Constructors(), _Operations():
            yield DEVICE
    finally:
        _forget_constants()
