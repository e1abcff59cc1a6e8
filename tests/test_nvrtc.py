"""NVRTC on one variant of each kernel; `make kernels` takes them all."""

import pytest
from conftest import missing
from emulator import strict_cupy
from kernel_report import ARCHS, faults, report

from gpukacz._backends.native.cuda_source import Variant, all_variants


@pytest.fixture
def cupy():
    try:
        import cupy
        from cupy.cuda import nvrtc

        nvrtc.getVersion()
    except Exception as error:
        missing(f"NVRTC is not available: {error}")
    return cupy


@pytest.mark.parametrize("turn, variant", list(enumerate(all_variants()[::11])), ids=str)
def test_compiles_within_its_budget(cupy, turn, variant):
    assert not faults(variant, report(variant, ARCHS[turn % len(ARCHS)]))


def test_a_spill_is_caught(cupy, monkeypatch):
    monkeypatch.setattr(Variant, "registers", 32)
    variant = Variant("rk", "float32", "warp8")
    assert "local memory" in faults(variant, report(variant, "sm_80"))[0]


def test_the_stand_in_offers_only_what_cupy_has(cupy):
    assert all(hasattr(cupy, name) for name in strict_cupy.FUNCTIONS)
    assert all(hasattr(cupy.ndarray, name) for name in strict_cupy.METHODS + strict_cupy.ATTRIBUTES)
