"""An emulated GPU. It computes on the CPU, but refuses what CUDA refuses and counts its kernels.

It finds tensors on the wrong device, results that depend on the order of atomic adds, and work that
launches too many kernels. It says nothing about a real GPU's speed, memory or numerical libraries.

`install` uses torch's experimental support for backends that are written in Python. That cannot be
undone, and it changes torch's default accelerator, so call it only in a process of its own.
"""

import functools
from collections import Counter
from contextlib import contextmanager

import torch
from torch.utils import backend_registration

from nct_torch.inputs import containers

NAME = "emulated"
IS_SUPPORTED = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")

aten = torch.ops.aten
CPU = torch.device("cpu")

# Torch calls these without a tensor of ours to dispatch on, so the backend must provide them.
FACTORIES = [
    aten.empty.memory_format,
    aten.empty_strided.default,
    aten.arange.default,
    aten.arange.start,
    aten.arange.start_step,
    aten.linspace.default,
    aten.eye.default,
    aten.eye.m,
    aten.tril_indices.default,
    aten.triu_indices.default,
]
# Operators are named without the underscore that marks their in-place form.
TRANSFERS = {"copy", "_to_copy"}
INDEXING = {"index", "index_put", "_index_put_impl"}
ACCEPT_CPU_SCALARS = {"fill", "floor_divide", "index_fill", "masked_fill", "where", *INDEXING}
MATRIX_PRODUCTS = {"addbmm", "addmm", "addmv", "baddbmm", "bmm", "dot", "mm", "mv"}
WITHOUT_KERNEL = {"empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view"}

# The number of "kernels" launched, and of "reads", in which the host waits for the device's values.
counts = Counter()
_shuffler = None  # A random generator while `shuffled` is active.


class DeviceTensor(torch.Tensor):
    """A tensor that reports the emulated device, and keeps its values in a CPU tensor."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, on_cpu):
        layout = {"dispatch_layout": True}
        if on_cpu.layout == torch.strided:
            layout = {"strides": on_cpu.stride(), "storage_offset": on_cpu.storage_offset()}
        with torch.inference_mode(on_cpu.is_inference()):
            tensor = cls._make_wrapper_subclass(
                cls, on_cpu.shape, dtype=on_cpu.dtype, device=f"{NAME}:0", **layout
            )
        tensor.on_cpu = on_cpu
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        if operator is torch.ops.prim.layout.default:
            return args[0].on_cpu.layout
        is_sparse = any(isinstance(x, cls) and x.is_sparse for x in args)
        if _is_composite(operator) and not is_sparse:  # Check and count the operators inside it.
            return operator.decompose(*args, **kwargs or {})
        return _execute(operator, *args, **kwargs or {})

    # Torch implements the following outside its dispatcher, so they need to be provided here.

    @property
    def is_sparse(self):
        return self.on_cpu.is_sparse

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"Cannot convert a tensor on {self.device} to NumPy. Call cpu() first.")
        return self.detach().cpu().numpy()

    def __deepcopy__(self, memo):
        return self.detach().clone()

    def __reduce_ex__(self, protocol):
        return DeviceTensor, (self.on_cpu,)

    def __format__(self, spec):
        return repr(self) if self.dim() else format(self.item(), spec)

    def __repr__(self):
        return f"DeviceTensor({self.on_cpu!r})"


@functools.cache
def _is_composite(operator):
    return operator.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd)


@functools.cache
def _name(operator):
    name = operator.overloadpacket.__name__
    return name if name.endswith("__") else name.removesuffix("_")


@functools.cache
def _accepts_cpu_scalars(operator):
    overloads = getattr(aten, _name(operator), operator.overloadpacket).op_overloads()
    is_pointwise = any(torch.Tag.pointwise in overload.tags for overload in [operator, *overloads])
    return is_pointwise or _name(operator) in ACCEPT_CPU_SCALARS


def _tensors_in(values):
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors_in(value)


def _check_like_cuda(operator, args, kwargs):
    """Raise an error if CUDA would refuse these arguments."""
    name = _name(operator)
    if name in TRANSFERS:
        return
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{operator} on the device was given a generator on the CPU.")
    if name in MATRIX_PRODUCTS and not args[0].is_floating_point():
        raise NotImplementedError(f"CUDA does not implement {operator} for {args[0].dtype}.")
    if name in INDEXING and isinstance(args[0], DeviceTensor):
        args = args[:1] + args[2:]  # The indexes of a device tensor may be on the CPU.
    for position, tensor in enumerate(_tensors_in([*args, *kwargs.values()])):
        if isinstance(tensor, DeviceTensor):
            continue
        is_target = position == 0 and (operator._schema.is_mutable or name in INDEXING)
        if tensor.dim() or is_target or not _accepts_cpu_scalars(operator):
            raise RuntimeError(f"{operator} was given tensors on both the device and the CPU.")


def _to_cpu(value):
    if isinstance(value, DeviceTensor):
        return value.on_cpu
    if type(value) in (list, tuple):
        return [_to_cpu(item) for item in value]
    return CPU if isinstance(value, torch.device) else value


def _to_device(value):
    if isinstance(value, list | tuple):
        return type(value)(map(_to_device, value))
    return DeviceTensor(value) if isinstance(value, torch.Tensor) else value


def _execute(operator, *args, **kwargs):
    """Check and count one call of an operator, and compute its result on the CPU."""
    _check_like_cuda(operator, args, kwargs)
    name, is_in_place = _name(operator), operator._schema.is_mutable
    copies_to_cpu = name == "copy" and not isinstance(args[0], DeviceTensor)
    is_read = copies_to_cpu or kwargs.get("device") == CPU or name == "_local_scalar_dense"
    if is_read:
        counts["reads"] += 1
    elif not operator.is_view and name not in WITHOUT_KERNEL:
        counts["kernels"] += 1

    cpu_args, cpu_kwargs = _to_cpu(args), {key: _to_cpu(value) for key, value in kwargs.items()}
    if _shuffler is not None and name in REORDERED:
        result = REORDERED[name](operator, *cpu_args, **cpu_kwargs)
    else:
        result = operator(*cpu_args, **cpu_kwargs)
    if torch.Tag.inplace_view in operator.tags:  # The wrapper must change its shape too.
        with torch._C._DisableTorchDispatch():
            operator(*args, **kwargs)
    if is_in_place and isinstance(result, torch.Tensor):
        target = kwargs.get("out", args[0])
        assert target.shape == result.shape, f"The emulator cannot resize the output of {operator}."
        return target
    return result if is_read else _to_device(result)


def _scatter_in_random_order(operator, target, dim, index, source, *args, **kwargs):
    """A GPU's threads reach a shared element in any order, whether they add to it or set it."""
    if isinstance(source, torch.Tensor) and index.numel() > 1:
        index_dim = 0 if index.dim() == 1 else dim
        order = torch.randperm(index.shape[index_dim], generator=_shuffler)
        index, source = index.index_select(index_dim, order), source.index_select(dim, order)
    return operator(target, dim, index, source, *args, **kwargs)


def _bincount_in_random_order(operator, values, weights=None, minlength=0):
    if weights is not None:
        order = torch.randperm(len(values), generator=_shuffler)
        values, weights = values[order], weights[order]
    return operator(values, weights, minlength)


def _sort_with_ties_reversed(operator, values, *args, **kwargs):
    """A sort that is not stable may leave equal values in any order."""
    if kwargs.get("stable") or not values.dim():
        return operator(values, *args, **kwargs)
    dim = args[0] if args else kwargs.get("dim", -1)
    ordered, position = operator(values.flip(dim), *args, **kwargs)
    return ordered, values.shape[dim] - 1 - position


def _cumsum_in_parallel(operator, values, dim, **kwargs):
    """A GPU adds partial sums over doubling distances, which rounds unlike a running total."""
    if kwargs or not values.is_floating_point() or not values.dim():
        return operator(values, dim, **kwargs)
    sums = values if operator._schema.is_mutable else values.clone()
    along_dim, distance = sums.movedim(dim, 0), 1
    while distance < len(along_dim):
        along_dim[distance:] += along_dim[:-distance].clone()
        distance *= 2
    return sums


def _divide_by_reciprocal(operator, values, divisor, **kwargs):
    """CUDA divides by a Python number by multiplying with its reciprocal."""
    if kwargs or isinstance(divisor, torch.Tensor) or not divisor or not values.is_floating_point():
        return operator(values, divisor, **kwargs)
    return values.mul_(1 / divisor) if operator._schema.is_mutable else values * (1 / divisor)


REORDERED = {
    "bincount": _bincount_in_random_order,
    "cumsum": _cumsum_in_parallel,
    "div": _divide_by_reciprocal,
    "index_add": _scatter_in_random_order,
    "scatter": _scatter_in_random_order,
    "scatter_add": _scatter_in_random_order,
    "scatter_reduce": _scatter_in_random_order,
    "sort": _sort_with_ties_reversed,
}


@contextmanager
def shuffled():
    """Shuffle the atomic adds, and take the other liberties with order that CUDA may take."""
    global _shuffler
    _shuffler = torch.Generator().manual_seed(0)
    try:
        yield
    finally:
        _shuffler = None


@functools.cache  # The cache also keeps the library alive, which its registrations need.
def install():
    """Register the device with torch for the rest of this process, and let nct_torch accept it."""
    backend_registration._setup_privateuseone_for_python_backend(NAME)
    getattr(torch, NAME).get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    library = torch.library.Library("aten", "IMPL")
    for factory in FACTORIES:
        library.impl(factory, functools.partial(_execute, factory), "PrivateUse1")

    def copy_from(source, target, non_blocking=False):
        return _execute(aten.copy_.default, target, source)

    library.impl("_copy_from", copy_from, "PrivateUse1")
    containers.DEVICE_TYPES += (NAME,)
    return library
