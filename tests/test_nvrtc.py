"""Every kernel variant compiles, with no local memory. Each takes its turn on one architecture."""

import pytest
from conftest import missing
from emulator import strict_cupy
from kernel_report import ARCHS, report

from gpukacz._backends.cuda_source import all_variants


@pytest.fixture
def cupy():
    try:
        import cupy
        from cupy.cuda import nvrtc

        nvrtc.getVersion()
    except Exception as error:
        missing(f"NVRTC is not available: {error}")
    return cupy


@pytest.mark.parametrize("turn, variant", list(enumerate(all_variants())), ids=str)
def test_compiles_without_spills(cupy, turn, variant):
    row = report(variant, ARCHS[(turn + turn // 12) % len(ARCHS)])
    assert row["local_bytes"] == 0
    assert row["barriers"] == (0 if variant.one_warp else 1)
    if variant.one_warp and variant.dtype == "float32" and variant.kernel != "ark":
        assert row["registers"] <= 64


def test_the_stand_in_offers_only_what_cupy_has(cupy):
    assert all(hasattr(cupy, name) for name in strict_cupy.FUNCTIONS)
    assert all(hasattr(cupy.ndarray, name) for name in strict_cupy.METHODS + strict_cupy.ATTRIBUTES)
