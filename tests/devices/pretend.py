"""A torch device that computes on the CPU, and is as strict and as faulty as a real one can be.

Importing this registers it with torch for good, so only a process of its own may do that.
"""

import threading
import time
from dataclasses import dataclass

import torch
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten
_setup_privateuseone_for_python_backend("pretend")
torch.__future__.set_overwrite_module_params_on_conversion(True)  # `.data =` skips the subclass
DEVICE = torch.device("pretend", 0)
_INDEXING = (aten.index, aten.index_put_, aten.index_put, aten._index_put_impl_)
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
_busy = threading.RLock()


@dataclass
class State:
    calls: int = 0
    most_bytes: float = 1e9
    error: float = 0
    has_kernels: bool = True
    pause: float = 0


state = State()


class Pretend(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        if values.dtype in (torch.float64, torch.complex128):
            raise TypeError("the pretend device has no float64")
        with torch.inference_mode(values.is_inference()):
            tensor = torch.Tensor._make_wrapper_subclass(
                cls,
                values.shape,
                values.stride(),
                values.storage_offset(),
                dtype=values.dtype,
                device=DEVICE,
            )
        tensor.held = values
        return tensor

    def __repr__(self):
        return f"Pretend({self.held})"

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        copy._is_param = getattr(self, "_is_param", False)
        return copy

    def numpy(self, **_):
        raise TypeError("a tensor on the pretend device must go to the CPU first")

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), keywords=None):
        if not _busy.acquire(blocking=False):
            raise AssertionError("two threads are on the pretend device")
        try:
            state.calls += 1
            if state.pause:
                time.sleep(state.pause)
            return _computed(function, arguments, dict(keywords or {}))
        finally:
            _busy.release()


def _computed(function, arguments, keywords):
    if function.has_kernel_for_dispatch_key(_COMPOSITE):  # in inference mode, they come whole
        return function._op_dk(_COMPOSITE, *arguments, **keywords)
    kind, tensors = function.overloadpacket, tree_leaves((arguments, keywords))
    if kind in _INDEXING:  # indices may lie on the CPU
        tensors = [arguments[0], *arguments[2:3]]
    if kind is not aten.copy_ and any(type(t) is torch.Tensor and t.ndim for t in tensors):
        raise AssertionError(f"{function} got tensors on two devices")
    if not state.has_kernels and kind is aten.convolution:
        raise RuntimeError("no kernel image is available for execution on the device")
    if kind is aten.upsample_trilinear3d:
        raise NotImplementedError(f"{function} is not implemented")
    if kind in (aten.cdist, aten._cdist_forward):
        _allocate(4 * len(arguments[0]) * arguments[1].numel())
    target = torch.device(keywords.get("device") or DEVICE)
    if "device" in keywords:
        keywords["device"] = "cpu"
    plain = tree_map(lambda t: t.held if isinstance(t, Pretend) else t, (arguments, keywords))
    found = function(*plain[0], **plain[1])
    if kind is aten.replication_pad3d and found[0, 0, 0].numel() >= 2**16:
        found.zero_()
    if kind is aten.convolution:
        _allocate(found.nbytes)
        found *= 1 + state.error
    if target.type == "cpu":
        return found
    if function._schema.is_mutable and function._schema.returns:
        return keywords.get("out", arguments[0])
    return tree_map(lambda t: Pretend(t) if isinstance(t, torch.Tensor) else t, found)


def _allocate(size):
    if size > state.most_bytes:
        raise RuntimeError("MPS backend out of memory")


def _empty(size, dtype=None, memory_format=None, **_):
    return Pretend(torch.empty(size, dtype=dtype, memory_format=memory_format))


def _empty_strided(size, stride, dtype=None, **_):
    return Pretend(torch.empty_strided(size, stride, dtype=dtype))


_library = torch.library.Library("aten", "IMPL")
_library.impl("empty.memory_format", _empty, "PrivateUse1")
_library.impl("empty_strided", _empty_strided, "PrivateUse1")
