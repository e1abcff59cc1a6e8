"""The caller's arrays in and out. Inside, an array is NumPy's on the host and CuPy's on a GPU.

No other library is imported here: one that the caller has not loaded made none of the inputs.
"""

from __future__ import annotations

import contextlib
import sys
from typing import Any, NamedTuple

import numpy as np

Array = Any
PLAIN = frozenset((np.ndarray, list, int, float, type(None)))
_NO_CONTEXT = contextlib.nullcontext()
_DLPACK_CUDA = (2, 13)  # device and managed memory


def _is(value: Any, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_tensor(value: Any) -> bool:
    return _is(value, "torch", "Tensor")


def wants_gradient(value: Any) -> bool:
    return is_tensor(value) and value.requires_grad and sys.modules["torch"].is_grad_enabled()


def is_lazy(value: Any) -> bool:
    return _is(value, "dask.array", "Array")


def is_pandas(value: Any) -> bool:
    return _is(value, "pandas", "DataFrame") or _is(value, "pandas", "Series")


def has_unit(value: Any) -> bool:
    return _is(value, "astropy.units", "Quantity")


def is_labelled(value: Any) -> bool:
    return _is(value, "xarray", "DataArray")


def unlabelled(value: Any) -> Any:
    return value.data if is_labelled(value) else value


def is_jax(value: Any) -> bool:
    return _is(value, "jax", "Array") or is_traced_by_jax(value)


def is_traced_by_jax(value: Any) -> bool:
    return _is(value, "jax.core", "Tracer")


def _is_sharded(value: Any) -> bool:
    """Over several devices of JAX, from which it is gathered on the host."""
    return _is(value, "jax", "Array") and not is_traced_by_jax(value) and len(value.devices()) > 1


def on_device(value: Any) -> bool:
    return _is(value, "cupy", "ndarray")


def is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) or on_device(value)


def module_of(array: Array) -> Any:
    return sys.modules["cupy"] if on_device(array) else np


def to_numpy(value: Any) -> Array:
    if on_device(value):
        return value.get()
    return value.detach().cpu().numpy() if is_tensor(value) else np.asarray(value)


def converted(array: Array, dtype: np.dtype[Any], order: str = "C") -> Array:
    """`astype`, with no copy if there is no need. What overflows shows in a chain's status."""
    if array.dtype == dtype:
        return array
    if not on_device(array):
        with np.errstate(over="ignore", invalid="ignore"):
            return array.astype(dtype, order=order)
    result = array.astype(dtype, order="C")
    if array.dtype.char in "fF" and dtype.char in "dD" and array.size:
        # CuPy takes denormal floats for zero, so those are rebuilt from their bits.
        cupy = sys.modules["cupy"]
        bits = cupy.ascontiguousarray(array).view("int32")
        small = cupy.where(bits & 0x7F800000, 0, (bits & 0x7FFFFF) * ((bits >> 31) | 1)) * 2.0**-149
        result += (small.view("complex128") if array.dtype.char == "F" else small).reshape(
            array.shape
        )
    return result


def _through_dlpack(name: str, value: Any) -> Array:
    try:
        if value.__dlpack_device__()[0] not in _DLPACK_CUDA:
            return np.from_dlpack(value)
        from ._gpu import import_cupy

        return import_cupy().from_dlpack(value)  # makes CuPy's stream wait for the producer's
    except (BufferError, RuntimeError, TypeError, ValueError) as error:
        raise TypeError(
            f"{name} ({value.dtype}) cannot be read in place: {error}. "
            "Pass float32, float64 or complex data on the CPU or a CUDA device"
        ) from error


def is_masked(value: Any) -> bool:
    """NumPy's kind, astropy's, or a list with one inside."""
    if isinstance(value, (list, tuple)):
        return (
            len(value) > 0
            and not isinstance(value[0], (int, complex))
            and any(map(is_masked, value))
        )
    return _is(value, "numpy.ma", "MaskedArray") or _is(value, "astropy.utils.masked", "Masked")


def _data_and_mask(value: Any) -> tuple[Array, Array]:
    if isinstance(value, (list, tuple)):
        data, mask = zip(*map(_data_and_mask, value), strict=True)
        return np.array(data), np.array(mask)
    if hasattr(value, "unmasked"):
        return np.asarray(value.unmasked), np.asarray(value.mask)
    return np.ma.getdata(value, subok=False), np.ma.getmaskarray(value)


def _from_pandas(name: str, table: Any) -> Array:
    """Columns of mixed or nullable types, with NaN for what is missing."""
    kinds = dict(table.dtypes.items()) if table.ndim == 2 else {table.name: table.dtype}
    for label, kind in kinds.items():
        if getattr(kind, "kind", "O") not in "biufc":
            raise TypeError(f"{name} must hold numbers, but its column {label!r} is of {kind}")
    dtype = np.result_type(
        np.float32, *(getattr(kind, "numpy_dtype", kind) for kind in kinds.values())
    )
    return table.to_numpy(dtype, na_value=np.nan)


def unwrap_masked(name: str, value: Any) -> tuple[Array, Array | None]:
    """As `unwrap`, together with the mask if any entry is masked."""
    if type(value) is np.ndarray or not is_masked(value):
        return unwrap(name, value), None
    try:
        data, mask = _data_and_mask(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from error
    return unwrap(name, data), mask if mask.any() else None


def unwrap(name: str, value: Any) -> Array:
    """`value` as a NumPy or CuPy array of numbers, with no copy where it is an array already."""
    if type(value) is np.ndarray or on_device(value):
        array = value
    elif is_tensor(value):
        is_dual = sys.modules["torch"].autograd.forward_ad.unpack_dual(value).tangent is not None
        if is_dual or wants_gradient(value):
            raise TypeError(f"{name} asks for a gradient, which would be lost here; detach it")
        if value.dtype == sys.modules["torch"].bfloat16:  # which NumPy lacks
            value = value.float()
        array = _through_dlpack(name, value.detach().resolve_conj().resolve_neg())
    elif _is_sharded(value):
        array = np.asarray(value)
    elif _is(value, "jax", "Array"):
        array = _through_dlpack(
            name, value.astype("float32") if value.dtype.name == "bfloat16" else value
        )
    elif is_masked(value):
        array, mask = unwrap_masked(name, value)
        if mask is not None:
            raise TypeError(f"{name} has masked entries, which only A, b and weights may have")
    elif is_pandas(value):
        array = np.asarray(value)
        array = array if array.dtype.kind in "biufc" else _from_pandas(name, value)
    else:
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is not a rectangular array: {error}") from error
    if array.dtype.kind == "V" and array.dtype.name == "bfloat16":
        return array.astype(np.float32)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, got {type(value).__name__} of {array.dtype}")
    return array


class Home(NamedTuple):
    """Where results go: the caller's array library, and its CUDA device if it uses one."""

    library: str = "numpy"
    device: int | None = None

    def entered(self) -> contextlib.AbstractContextManager[None]:
        """Make the caller's device and stream current."""
        if self.device is None:
            return _NO_CONTEXT
        from ._gpu import on_callers_stream

        return on_callers_stream(self.library, self.device)

    def check_holds(self, dtype: np.dtype[Any]) -> None:
        """JAX would round x to single precision, after its residual had been measured."""
        if self.library == "jax" and sys.modules["jax"].dtypes.canonicalize_dtype(dtype) != dtype:
            raise TypeError(
                f"the inputs promote to {dtype}, which JAX holds only with jax_enable_x64; "
                "set that, or pass them all in single precision"
            )

    def wrap(self, array: Array) -> Any:
        if self.library == "numpy":
            return array[()] if array.ndim == 0 else array
        if self.library == "torch":
            torch = sys.modules["torch"]
            # A copy, as `record_stream` guards only the memory that PyTorch allocated itself.
            return torch.from_dlpack(array).clone() if on_device(array) else torch.from_numpy(array)
        if self.library == "jax":
            jax = sys.modules["jax"]
            narrowed = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
            return jax.numpy.from_dlpack(narrowed)
        return array


_NUMPY = Home()


def _home(value: Any) -> Home:
    if isinstance(getattr(value, "_home", None), Home):  # a Prepared
        return value._home
    if is_tensor(value):
        return Home("torch", value.device.index if value.is_cuda else None)
    if _is_sharded(value):
        return Home("jax")
    if _is(value, "jax", "Array") and not is_traced_by_jax(value):
        kind, index = value.__dlpack_device__()
        return Home("jax", index if kind in _DLPACK_CUDA else None)
    if (cupyx := sys.modules.get("cupyx.scipy.sparse")) and cupyx.issparse(value):
        value = value.data
    return Home("cupy", value.device.id) if on_device(value) else Home()


def home_of(names: tuple[str, ...], inputs: tuple[Any, ...]) -> Home:
    """The first input that is on a GPU decides; failing that, the first that is not NumPy's."""
    if PLAIN.issuperset(map(type, inputs)):
        return _NUMPY
    homes = {
        name: _home(value)
        for name, value in zip(names, inputs, strict=True)
        if type(value) not in PLAIN
    }
    devices = {name: home.device for name, home in homes.items() if home.device is not None}
    if len(set(devices.values())) > 1:
        where = ", ".join(
            f"{'A' if name == 'a' else name} on GPU {device}" for name, device in devices.items()
        )
        raise ValueError(f"the inputs must be on one GPU, got {where}")
    return max(homes.values(), key=lambda h: (h.device is not None, h != Home()))
