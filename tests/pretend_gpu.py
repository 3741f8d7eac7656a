"""A pretend GPU. Its tensors compute on the CPU, but report another device, and refuse what a real one refuses.

torch has no spare device, so they borrow the name `meta`. It counts the operations at which CUDA would make Python
wait, and it records and replays graphs by CUDA's rules.
"""

import sys
from contextlib import contextmanager, nullcontext

import pytest
import torch
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map

from sdlbfgs.optim.core import side_effects

DEVICE, CPU = torch.device("meta"), torch.device("cpu")
GENERATOR = torch.Generator()  # the device's own
# Operations that CUDA lets take a tensor from the CPU beside one of its own: copies, and indexing.
MAY_MIX = {"copy_", "_to_copy", "_foreach_copy_", "index", "index_put_", "_index_put_impl_"}
# Operations whose answer, or its shape, depends on a value.
READS = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "_linalg_check_errors", "_linalg_eigh"}
LAG = 300  # operations, by which the device is behind Python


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

    def data_ptr(self):
        return self.on_cpu.data_ptr()

    def tolist(self):
        Dispatch.wait("tolist")
        return self.on_cpu.tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("A tensor on the device must be copied to the CPU before it becomes an array.")
        Dispatch.wait("numpy")
        return self.on_cpu.numpy(force=True)

    def new_tensor(self, data, dtype=None):
        return torch.tensor(data, dtype=dtype or self.dtype, device=DEVICE)

    def __setitem__(self, index, value):
        filled = value if torch.is_tensor(value) else torch.full((), value, dtype=self.dtype, device=DEVICE)
        super().__setitem__(index, filled)

    def __deepcopy__(self, memo):
        return self.detach().clone()

    def __reduce_ex__(self, protocol):
        raise TypeError("A tensor was saved from the device, so a machine without one could not load it plainly.")

    def __repr__(self):
        return f"OnDevice({self.on_cpu})"


class Dispatch(TorchDispatchMode):
    """Catches the operations that make a tensor on the device, too."""

    device = DEVICE
    accelerator = "cpu"  # as which Lightning knows it
    has_float64 = True
    operations = 0  # that have run on the device
    waits = 0
    waited_at = 0  # the count of operations at the last wait
    replays = 0
    recording = None  # the graph that is being captured

    @classmethod
    def wait(cls, cause):
        cls.refuse_while_recording(cause)
        cls.waits += 1
        cls.waited_at = cls.operations

    @classmethod
    def refuse_while_recording(cls, cause):
        if cls.recording:
            raise RuntimeError(f"{cause} is not permitted when the stream is capturing")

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
        if _waits(operation, args, kwargs, reads_device, writes_device):
            cls.wait(operation)
        elif has_cpu_tensor:
            cls.refuse_while_recording("a copy from the CPU")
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

        return tree_map(placed, (cls.recording.record if cls.recording else _computed)(operation, args, kwargs))


def _computed(operation, args, kwargs):
    is_random = torch.Tag.nondeterministic_seeded in operation.tags
    with _drawing_on_the_device() if is_random else nullcontext():
        return operation(*args, **kwargs)


def _waits(operation, args, kwargs, reads_device, writes_device):
    name = operation.overloadpacket.__name__
    if name == "_to_copy":
        return reads_device != writes_device and not kwargs.get("non_blocking")
    if name == "copy_":
        return isinstance(args[0], OnDevice) != isinstance(args[1], OnDevice) and not any(args[2:])
    if name in ("index", "index_put_"):
        return any(index is not None and (index.dtype == torch.bool or index.is_cpu) for index in args[1])
    return name in READS


class Graph:
    """Records operations on the memory that they were given, and with Python's numbers as they were."""

    def __init__(self):
        self._operations = []
        self._before = {}  # each storage's bytes, from before the first operation on it

    def record(self, operation, args, kwargs):
        for tensor in tree_leaves((args, kwargs)):
            if isinstance(tensor, torch.Tensor):
                memory = torch.empty(0, dtype=torch.uint8).set_(tensor.untyped_storage())
                self._before.setdefault(memory.data_ptr(), (memory, memory.clone()))
        result = _computed(operation, args, kwargs)
        if not operation.is_view and torch.Tag.inplace_view not in operation.tags:
            frozen = tree_map(lambda each: each.detach() if torch.is_tensor(each) else each, (args, kwargs, result))
            self._operations.append((operation, *frozen))
        return result

    @contextmanager
    def capturing(self):
        """Records, and then undoes all effects, since CUDA runs nothing that it captures."""
        Dispatch.wait("torch.cuda.graph")
        random_state = GENERATOR.get_state()
        Dispatch.recording = self
        try:
            yield
        finally:
            Dispatch.recording = None
            GENERATOR.set_state(random_state)
            for memory, before in self._before.values():
                memory.data.copy_(before)

    def replay(self):
        Dispatch.replays += 1
        Dispatch.operations += len(self._operations)
        with _disable_current_modes(), torch.no_grad():
            for operation, args, kwargs, recorded in self._operations:
                result = _computed(operation, args, kwargs)
                for target, source in zip(tree_leaves(recorded), tree_leaves(result), strict=True):
                    if torch.is_tensor(target) and target.data_ptr() != source.data_ptr():
                        target.copy_(source)


class Event:
    def __init__(self):
        Dispatch.refuse_while_recording("an event")
        self._at = Dispatch.operations

    def query(self):
        Dispatch.refuse_while_recording("an event")
        return self._at <= max(Dispatch.operations - LAG, Dispatch.waited_at)

    def synchronize(self):
        if not self.query():
            Dispatch.wait("an event")


class Stream:
    def __init__(self, device=None):
        self.record_event = Event

    def wait_stream(self, other):
        pass


class DeviceModule:
    """Stands for `torch.cuda`."""

    CUDAGraph = Graph
    Stream = current_stream = Stream
    stream = nullcontext

    def graph(self, graph, **_):
        return graph.capturing()

    def get_rng_state(self, device):
        Dispatch.refuse_while_recording("reading the generator")
        return GENERATOR.get_state()

    def set_rng_state(self, state, device):
        Dispatch.refuse_while_recording("setting the generator")
        GENERATOR.set_state(state)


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
    """Makes a `Trainer` put its module on the pretend GPU. Yields the class that counts what happens there."""
    with pytest.MonkeyPatch.context() as patch, Dispatch():
        patch.setattr(Dispatch, "has_float64", has_float64)
        for count in ("operations", "waits", "waited_at", "replays"):
            patch.setattr(Dispatch, count, 0)
        patch.setattr(SingleDeviceStrategy, "root_device", DEVICE)
        patch.setattr(CPUAccelerator, "setup_device", lambda *_: None)
        patch.setattr(torch, "get_device_module", lambda device: DeviceModule())
        patch.setattr(side_effects, "torch", _TorchWithDeviceGenerators())
        for name in ("torch.optim.adam", "torch.optim.sgd"):
            patch.setattr(sys.modules[name], "_device_dtype_check_for_fused", lambda *_, **__: None)
        for name in ("tensor", "as_tensor"):
            patch.setattr(torch, name, _through_the_cpu(getattr(torch, name)))
        for name in ("is_autocast_enabled", "set_autocast_enabled"):
            patch.setattr(torch, name, _for_the_cpu(getattr(torch, name)))
        yield Dispatch
