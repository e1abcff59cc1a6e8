import os
from pathlib import Path

import pytest

import gpukacz
from gpukacz import _backends


def missing(reason):
    """CI must have everything; elsewhere a missing tool skips its tests."""
    (pytest.fail if os.environ.get("GPUKACZ_REQUIRE_ALL") else pytest.skip)(reason)


@pytest.fixture
def cpu():
    try:
        return _backends.choose("cpu").name
    except gpukacz.BackendUnavailableError as error:
        missing(str(error))


@pytest.fixture(params=["cpu", "numpy"])
def backend(request):
    return request.getfixturevalue("cpu") if request.param == "cpu" else request.param


@pytest.fixture
def data():
    if not os.environ.get("GPUKACZ_DATA"):
        pytest.skip("set GPUKACZ_DATA to the folder of public test matrices")
    return Path(os.environ["GPUKACZ_DATA"])
