"""A pretend GPU. Its tensors compute on the CPU, but report another device, and refuse what a real one refuses.

torch has no spare device, so they borrow the name `meta`.
"""

import sys
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import pytest
import torch
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from sdlbfgs.optim.core import side_effects

DEVICE, CPU = torch.device("meta"), torch.device("cpu")
GENERATOR = torch.Generator()  # the device's own
# Operations that CUDA lets take a tensor from the CPU beside one of its own: copies, and indexing.
MAY_MIX = {"copy_", "_to_copy", "_foreach_copy_", "index", "index_put_", "_index_put_impl_"}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        is_strided = values.layout == torch.strided
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()} if is_strided else {}
        tensor = cls._make_wrapper_subclass(cls, values.shape, dtype=values.dtype, device=DEVICE, **layout)
        tensor.on_cpu = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return Dispatch.run(operation, args, kwargs or {})

    def tolist(self):
        return self.on_cpu.tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("A tensor on the device must be copied to the CPU before it becomes an array.")
        return self.on_cpu.numpy(force=True)

    def new_tensor(self, data, dtype=None):
        return torch.tensor(data, dtype=dtype or self.dtype, device=DEVICE)

    def __setitem__(self, index, value):
        super().__setitem__(index, value if torch.is_tensor(value) else self.new_tensor(value))

    def __deepcopy__(self, memo):
        return self.detach().clone()

    def __reduce_ex__(self, protocol):
        raise TypeError("A tensor was saved from the device, so a machine without one could not load it plainly.")

    def __repr__(self):
        return f"OnDevice({self.on_cpu})"


class Dispatch(TorchDispatchMode):
    """Catches the operations that make a tensor on the device, too."""

    has_float64 = True
    operations = 0  # that have run on the device

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return self.run(operation, args, kwargs or {})

    @classmethod
    def run(cls, operation, args, kwargs):
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
        reads_device = any(isinstance(each, OnDevice) for each in tensors)
        target = kwargs.get("device")
        writes_device = reads_device if target is None else torch.device(target) == DEVICE
        if not (reads_device or writes_device):
            return operation(*args, **kwargs)
        cls.operations += 1
        has_cpu_tensor = any(each.dim() and not isinstance(each, OnDevice) for each in tensors)
        if reads_device and has_cpu_tensor and operation.overloadpacket.__name__ not in MAY_MIX:
            raise RuntimeError(f"Expected all tensors to be on the same device, in {operation}.")
        args, kwargs = tree_map(_unwrapped, (args, kwargs | ({} if target is None else {"device": CPU})))
        given = {id(_unwrapped(each)): each for each in tensors} if operation._schema.is_mutable else {}

        def placed(result):
            if id(result) in given:
                return _reshaped(given[id(result)], result)
            if not (writes_device and isinstance(result, torch.Tensor)):
                return result
            if result.dtype == torch.float64 and not cls.has_float64:
                raise TypeError(f"This device has no float64, in {operation}.")
            return OnDevice(result)

        is_random = torch.Tag.nondeterministic_seeded in operation.tags
        with _drawing_on_the_device() if is_random else nullcontext():
            return tree_map(placed, operation(*args, **kwargs))


@contextmanager
def _drawing_on_the_device():
    on_cpu = torch.get_rng_state()
    torch.set_rng_state(GENERATOR.get_state())
    try:
        yield
    finally:
        GENERATOR.set_state(torch.get_rng_state())
        torch.set_rng_state(on_cpu)


def _unwrapped(value):
    return value.on_cpu if isinstance(value, OnDevice) else value


def _reshaped(tensor, values):
    """Returns a tensor that an operation has changed in place, with any new shape that it has given the values."""
    if isinstance(tensor, OnDevice) and (tensor.shape, tensor.stride()) != (values.shape, values.stride()):
        with no_dispatch():
            tensor.resize_(values.untyped_storage().nbytes() // values.element_size())
            tensor.as_strided_(values.shape, values.stride(), values.storage_offset())
    return tensor


def _through_the_cpu(make):
    """Wraps `torch.tensor` or its like, which fills a tensor below the level at which operations can be caught."""

    def made(*args, device=None, **kwargs):
        tensor = make(*args, **kwargs)
        return tensor if device is None else tensor.to(device)

    return made


def _for_the_cpu(function):
    return lambda device="cpu", *args, **kwargs: function("cpu", *args, **kwargs)


class _TorchWithDeviceGenerators:
    """Stands for torch where our code makes a generator for the device."""

    def __getattr__(self, name):
        return _for_the_cpu(torch.Generator) if name == "Generator" else getattr(torch, name)


@contextmanager
def pretend_gpu(has_float64=True):
    """Makes a `Trainer` put its module on the pretend GPU. Yields the class that counts the operations there."""
    generator = SimpleNamespace(
        get_rng_state=lambda device: GENERATOR.get_state(),
        set_rng_state=lambda state, device: GENERATOR.set_state(state),
    )
    with pytest.MonkeyPatch.context() as patch, Dispatch():
        patch.setattr(Dispatch, "has_float64", has_float64)
        patch.setattr(Dispatch, "operations", 0)
        patch.setattr(SingleDeviceStrategy, "root_device", DEVICE)
        patch.setattr(CPUAccelerator, "setup_device", lambda *_: None)
        patch.setattr(torch, "get_device_module", lambda device: generator)
        patch.setattr(side_effects, "torch", _TorchWithDeviceGenerators())
        patch.setattr(sys.modules["torch.optim.adam"], "_device_dtype_check_for_fused", lambda *_, **__: None)
        for name in ("tensor", "as_tensor"):
            patch.setattr(torch, name, _through_the_cpu(getattr(torch, name)))
        patch.setattr(torch, "is_autocast_enabled", _for_the_cpu(torch.is_autocast_enabled))
        yield Dispatch
