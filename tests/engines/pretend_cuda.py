"""A stand-in for a GPU. Tensors stay on the CPU, but those that were sent to "cuda" say so, and obey its rules.

It watches torch's Python interface, so it does not see into a backward pass. The meta device covers those.
"""

from contextlib import contextmanager, nullcontext
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils import _device

GPU = torch.device("cuda", 0)
HOST = torch.device("cpu")

LARGEST_EIGH_BATCH = 32_000
# These take their other tensors for the shape alone, copy between devices, or treat each tensor by itself.
MAY_MIX = {"copy_", "expand_as", "view_as", "reshape_as", "__set__", "_has_compatible_shallow_copy_type"}
ONE_BY_ONE = {"broadcast_tensors", "atleast_1d", "atleast_2d"}
NO_HOST_SCALARS = {"cat", "stack", "equal", "allclose"}


class BrokenRule(BaseException):
    """It is no `Exception`, so that code which falls back on an error cannot hide it."""


class _Generator(torch.Generator):
    """A generator that remembers the device it was asked for."""

    def __new__(cls, device="cpu"):
        return super().__new__(cls, "cpu")

    def __init__(self, device="cpu"):
        self.is_on_gpu = torch.device(device).type == "cuda"


def _tensors(values):
    if isinstance(values, torch.Tensor):
        return [values]
    if isinstance(values, dict):
        values = list(values.values())
    return [tensor for value in values for tensor in _tensors(value)] if isinstance(values, list | tuple) else []


def _storage(tensor):
    with torch._C.DisableTorchFunction():
        return tensor.untyped_storage()


def _has_no_deterministic_form(name, arguments, keywords):
    """After the list in the documentation of `torch.use_deterministic_algorithms`."""
    if name in ("median", "nanmedian"):
        return len(arguments) > 1 or "dim" in keywords
    if name in ("cumsum", "cumsum_"):
        return arguments[0].is_floating_point() or arguments[0].is_complex()
    if name == "bincount":
        return len(arguments) > 1 or "weights" in keywords
    if name in ("scatter_reduce", "scatter_reduce_"):
        return keywords.get("reduce", arguments[-1]) == "prod"
    return name in ("histc", "put_", "kthvalue")


class _Rules(TorchFunctionMode):
    """The mark is on a tensor's storage, which its views share."""

    def holds(self, tensor):
        return hasattr(_storage(tensor), "is_on_gpu")

    def _placed(self, result, on_gpu):
        for tensor in _tensors(result) if on_gpu else ():
            _storage(tensor).is_on_gpu = True
        return result

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords = dict(keywords or {})
        name = getattr(function, "__name__", "")
        if name == "__get__":
            return self._attribute(function, arguments[0])
        if name in ("to", "type_as", "cuda", "cpu"):
            return self._moved(name, arguments, keywords)
        if name in ("numpy", "__array__") and self.holds(arguments[0]):
            if not keywords.get("force"):
                raise BrokenRule("numpy cannot read a tensor on the GPU")
            return function(*arguments, **keywords).copy()
        if name == "grad":
            gradients = function(*arguments, **keywords)
            inputs = _tensors(arguments[1])
            return tuple(self._placed(part, self.holds(of)) for part, of in zip(gradients, inputs, strict=True))
        if name in ("backward", "_parse_to", "device") or name in ONE_BY_ONE:
            return function(*arguments, **keywords)
        if name in MAY_MIX or name == "__deepcopy__":
            return self._placed(function(*arguments, **keywords), self.holds(arguments[0]))
        if function in _device._device_constructors() and keywords.get("device") is None:
            keywords["device"] = _device.CURRENT_DEVICE  # that of torch.set_default_device
        if keywords.get("device") is not None:
            return self._made(function, arguments, keywords)

        on_gpu = any(map(self.holds, _tensors((arguments, keywords))))
        self._check_generator(keywords, on_gpu)
        if on_gpu:
            self._check_places(name, arguments, keywords)
            self._check_support(name, arguments, keywords)
        return self._placed(function(*arguments, **keywords), on_gpu)

    def _attribute(self, getter, tensor):
        name = getattr(getter.__self__, "__name__", "")
        if name in ("shape", "dtype", "requires_grad"):
            return getter(tensor)
        on_gpu = self.holds(tensor)
        answers = {"device": GPU if on_gpu else HOST, "is_cuda": on_gpu, "is_cpu": not on_gpu}
        return answers[name] if name in answers else self._placed(getter(tensor), on_gpu)

    def _moved(self, name, arguments, keywords):
        tensor, *rest = arguments
        copy = keywords.pop("copy", False)
        if name in ("cuda", "cpu"):
            to_gpu, dtype = name == "cuda", None
        elif rest and isinstance(rest[0], torch.Tensor):
            to_gpu, dtype = self.holds(rest[0]), rest[0].dtype
        else:
            device, dtype, *_ = torch._C._nn._parse_to(*rest, **keywords)
            to_gpu = self.holds(tensor) if device is None else device.type == "cuda"
        return self._placed(tensor.to(dtype or tensor.dtype, copy=copy or to_gpu != self.holds(tensor)), to_gpu)

    def _made(self, function, arguments, keywords):
        on_gpu = torch.device(keywords["device"]).type == "cuda"
        self._check_generator(keywords, on_gpu)
        result = function(*arguments, **{**keywords, "device": HOST})
        may_share_memory = function in (torch.as_tensor, torch.asarray)
        if may_share_memory and self.holds(result) != on_gpu:
            result = result.clone()
        return self._placed(result, on_gpu)

    def _check_generator(self, keywords, on_gpu):
        generator = keywords.get("generator")
        if generator is not None and getattr(generator, "is_on_gpu", False) != on_gpu:
            raise BrokenRule("the generator is on another device than its draws")

    def _check_places(self, name, arguments, keywords):
        """A GPU tensor may meet a number from the host, and be indexed from there."""
        if name in ("__getitem__", "__setitem__"):
            if not self.holds(arguments[0]) and any(map(self.holds, _tensors(arguments[1]))):
                raise BrokenRule("a tensor on the host is indexed from the GPU")
            is_by_tensors = name == "__setitem__" and _tensors(arguments[1])
            arguments = (arguments[0], arguments[2]) if is_by_tensors else ()
        for tensor in _tensors((arguments, keywords)):
            if not self.holds(tensor) and (tensor.dim() or name in NO_HOST_SCALARS):
                raise BrokenRule(f"{name} got tensors from the GPU and from the host")
        is_in_place = name.endswith("_") and not name.endswith("__")
        if is_in_place and isinstance(arguments[0], torch.Tensor) and not self.holds(arguments[0]):
            raise BrokenRule(f"{name} writes to the host from the GPU")

    def _check_support(self, name, arguments, keywords):
        if torch.are_deterministic_algorithms_enabled() and _has_no_deterministic_form(name, arguments, keywords):
            raise BrokenRule(f"{name} has no deterministic form on CUDA")
        if name in ("linalg_eigh", "linalg_eigvalsh") and arguments[0].shape[:-2].numel() > LARGEST_EIGH_BATCH:
            raise BrokenRule(f"{name} got too many matrices")
        if name in ("matmul", "__matmul__", "bmm", "mm") and not (
            arguments[0].is_floating_point() or arguments[0].is_complex()
        ):
            raise BrokenRule("CUDA has no product of integer matrices")


@contextmanager
def pretend_cuda(as_default=False):
    """Under deterministic algorithms, which is the strictest, and perhaps with "cuda" as the default device."""
    torch._C._set_deterministic_algorithms(True)  # the public function would import the compiler
    try:
        with mock.patch("torch.Generator", _Generator), _Rules(), GPU if as_default else nullcontext():
            yield
    finally:
        torch._C._set_deterministic_algorithms(False)
