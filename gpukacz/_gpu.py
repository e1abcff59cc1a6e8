"""Finding CuPy and a working GPU."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from ._errors import BackendUnavailableError

_NO_DEVICE = 100  # cudaErrorNoDevice
_DRIVER_TOO_OLD = 35  # cudaErrorInsufficientDriver, also given when there is no driver at all
_OUT_OF_MEMORY = ("CUDARuntimeError", 2), ("CUDADriverError", 2), ("CUBLASError", 3)

T = TypeVar("T")


class BrokenGpuError(BackendUnavailableError):
    """CUDA is installed but does not work, which "auto" warns of. A missing one it passes over."""


def import_cupy() -> Any:
    try:
        import cupy
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise BackendUnavailableError(
                "CuPy is not installed; install gpukacz with its cuda12 or cuda13 extra, "
                'such as pip install ".[cuda13]"'
            ) from None
        raise BrokenGpuError(f"CuPy fails to import ({error}); reinstall it") from error
    return cupy


@functools.cache
def _driver_has_a_device() -> bool:
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return driver.cuInit(0) != _NO_DEVICE


def may_have_gpu() -> bool:
    """Without importing CuPy, which takes over a second. A broken GPU counts, to be diagnosed."""
    return "cupy" in sys.modules or _driver_has_a_device()


def is_out_of_memory(error: BaseException) -> bool:
    """In CuPy's pool, in the driver or the runtime, in cuBLAS, or in PyTorch."""
    name, status = type(error).__name__, getattr(error, "status", None)
    return name == "OutOfMemoryError" or (name, status) in _OUT_OF_MEMORY


def free_idle_memory() -> None:
    """What CuPy and PyTorch keep for later, which the other cannot use."""
    import_cupy().get_default_memory_pool().free_all_blocks()
    if (torch := sys.modules.get("torch")) and torch.cuda.is_initialized():
        torch.cuda.empty_cache()


def within_memory(work: Callable[[], T]) -> T:
    """If the GPU's memory runs out, frees what is idle and tries again; then says what to do."""
    for is_last in False, True:
        try:
            return work()
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            if is_last:
                raise MemoryError(
                    f"the GPU ran out of memory ({error}); solve fewer systems in a call, or keep "
                    "the data on the host, from where it is uploaded in chunks"
                ) from error
        free_idle_memory()  # outside the handler, whose traceback holds the arrays
    raise AssertionError


def _has_driver(runtime: Any) -> bool:
    try:
        return runtime.driverGetVersion() > 0
    except Exception:
        return False


def _check_compiler(cupy: Any) -> None:
    """Finds a missing NVRTC or header, and a GPU or driver too old for them."""
    try:
        cupy.RawKernel('extern "C" __global__ void probe() {}', "probe", options=()).compile()
    except Exception as error:
        raise BrokenGpuError(
            f"CuPy cannot compile for this GPU ({error}); install gpukacz with the cuda12 or "
            "cuda13 extra that matches the driver (CUDA 13 needs compute capability 7.5)"
        ) from error


def check_matrix_products() -> None:
    """Array code needs cuBLAS, which the kernels do not."""
    cupy = import_cupy()
    try:
        (cupy.ones((2, 2)) @ cupy.ones((2, 2))).get()
    except Exception as error:
        raise BackendUnavailableError(
            f"CuPy cannot multiply matrices ({error}); it needs cuBLAS, which comes with "
            "gpukacz's cuda12 and cuda13 extras"
        ) from error


def describe() -> str:
    """Names the current GPU, or raises BackendUnavailableError."""
    cupy = import_cupy()
    runtime = cupy.cuda.runtime
    missing = BackendUnavailableError(
        "no CUDA device was found; it needs an NVIDIA GPU and its driver (see nvidia-smi)"
    )
    try:
        if runtime.getDeviceCount() == 0:
            raise missing
        gpu = cupy.cuda.Device()
        name = runtime.getDeviceProperties(gpu.id)["name"].decode()
        cupy.empty(1)  # creates the context, where a broken driver fails
        _check_compiler(cupy)
        return f"{name}, sm_{gpu.compute_capability}, CuPy {cupy.__version__}"
    except BackendUnavailableError:
        raise
    except Exception as error:
        status = getattr(error, "status", None)
        if status == _NO_DEVICE or (status == _DRIVER_TOO_OLD and not _has_driver(runtime)):
            raise missing from error
        raise BrokenGpuError(
            f"CUDA does not work ({error}); check the driver with nvidia-smi"
        ) from error


class _TorchStream:
    """A stream handle in the CUDA stream protocol."""

    def __init__(self, handle: int) -> None:
        self.handle = handle

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.handle


@contextlib.contextmanager
def on_callers_stream(library: str, device: int) -> Iterator[None]:
    """A context in which CuPy's work is ordered with the caller's."""
    cupy = import_cupy()
    with cupy.cuda.Device(device), _stream(cupy, library, device):
        yield


def _stream(cupy: Any, library: str, device: int) -> Any:
    if library != "torch":
        return contextlib.nullcontext()
    handle = sys.modules["torch"].cuda.current_stream(device).cuda_stream
    if handle == 0:
        return cupy.cuda.Stream.null
    if hasattr(cupy.cuda.Stream, "from_external"):  # CuPy 14 deprecates ExternalStream
        return cupy.cuda.Stream.from_external(_TorchStream(handle))
    return cupy.cuda.ExternalStream(handle, device)
