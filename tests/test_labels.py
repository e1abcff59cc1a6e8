"""Labels are never ignored in silence, and a NaN in one chain's options is that chain's alone."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gpukacz import Discrepancy, Status, lstsq, prepare, solve

AT_IMPORT = np.random.default_rng(0)
TIMES, TERMS, SITES = list("abcdefg"), list("uvw"), list("ABCDEFG")
A, B, W = (
    AT_IMPORT.standard_normal((7, 3)),
    AT_IMPORT.standard_normal((7, 7)),
    AT_IMPORT.random((7, 7)),
)
LO, L, C, D = (
    -AT_IMPORT.random(3),
    AT_IMPORT.random((3, 3)),
    AT_IMPORT.random((2, 3)),
    0.1 * AT_IMPORT.random((7, 2)),
)
DAMP = AT_IMPORT.random(7)
INPUTS = {
    "A": (A, dict(time=TIMES, term=TERMS)),
    "b": (B, dict(site=SITES, time=TIMES)),
    "weights": (W, dict(site=SITES, time=TIMES)),
    "damp": (DAMP, dict(site=SITES)),
    "lo": (LO, dict(term=TERMS)),
    "penalty": (L, dict(row=[0, 1, 2], term=TERMS)),
    "C": (C, dict(rule=["first", "second"], term=TERMS)),
    "d": (D, dict(site=SITES, rule=["first", "second"])),
}


def fit(A, b, weights, damp, lo, penalty, C, d):
    return lstsq(
        A, b, weights=weights, damp=damp, bounds=(lo, None), penalty=penalty, equality=(C, d)
    )


@pytest.mark.parametrize("seed", range(20))
def test_any_order_of_rows_columns_and_dimensions(cpu, seed):
    rng, expected = np.random.default_rng(seed), fit(*(v for v, _ in INPUTS.values())).x
    cubes = {name: xr.DataArray(v, coords, list(coords)) for name, (v, coords) in INPUTS.items()}
    turned = {name: v.transpose(*rng.permutation(v.dims)) for name, v in cubes.items()}
    assert np.abs(fit(**turned).x.transpose("site", "term") - expected).max() < 1e-12

    tables = {}
    for name, v in cubes.items():
        shuffled = v.isel({dim: rng.permutation(size) for dim, size in v.sizes.items()})
        flips = name in ("b", "weights", "penalty", "C", "d") and rng.random() < 0.5
        tables[name] = (shuffled.T if flips else shuffled).to_pandas()
    sites = next(axis for axis in tables["b"].axes if "A" in axis)
    terms, tables["A"] = tables["A"].columns, prepare(tables["A"]) if seed % 2 else tables["A"]
    found = pd.DataFrame(fit(**tables).x, sites, terms).loc[SITES, TERMS]
    assert np.abs(found.to_numpy() - expected).max() < 1e-12


def test_what_labels_cannot_settle(cpu):
    X, expected = pd.DataFrame(A, TIMES), lstsq(A, B[0]).x
    with pytest.warns(UserWarning, match="by position"):
        assert np.array_equal(lstsq(X, pd.Series(B[0])).x, expected)
    with pytest.warns(UserWarning, match="both axes"):
        lstsq(pd.DataFrame(A), pd.DataFrame(B))
    with pytest.raises(ValueError, match="repeats"):
        lstsq(pd.DataFrame(A, list("aabcdef")), pd.Series(B[0], list("abacdef")))
    with pytest.raises(ValueError, match="align"):
        lstsq(
            xr.DataArray(A, {"time": TIMES}, ("time", "term")),
            xr.DataArray(B[0], {"time": TIMES[::-1]}),
        )

    own = xr.DataArray(np.stack([A] * 7, 1), dims=("time", "site", "term"))
    b = xr.DataArray(B.T, dims=("time", "site"))
    with pytest.warns(UserWarning, match="'site' was assumed"):
        lstsq(own, b, undetermined="least-norm")
    assert np.abs(lstsq(own, b, dim="time").x[0] - expected).max() < 1e-12
    for given in (own, b), (A, B):
        with pytest.raises(ValueError, match="dim="):
            lstsq(*given, dim="year")


def test_inputs_that_lack_a_dimension(cpu):
    design, b = xr.DataArray(A.T, dims=("term", "time")), xr.DataArray(B, dims=("site", "time"))
    each = xr.DataArray(DAMP, dims="site")
    for ones in np.ones(3), xr.DataArray(np.ones(3), dims="term"):
        found = lstsq(design, b, weights=each, equality=(ones, each)).x
        assert np.abs(found - lstsq(A, B, equality=(np.ones(3), DAMP)).x).max() < 1e-12


@pytest.mark.parametrize("name", ["weights", "damp", "lo", "C", "d", "noise"])
def test_a_nan_in_one_chains_option(host, name):
    given = {k: v for k, (v, _) in INPUTS.items()} | {
        "lo": LO + 0 * B[:, :3],
        "C": C + 0 * B[:, :1, None],
    }

    def run(spoilt):
        levels, own = 0.99 * np.linalg.norm(B, axis=1), dict(given)
        values = levels if name == "noise" else own.setdefault(name, None).copy()
        values[(2, *[0] * (values.ndim - 1))] = np.nan if spoilt else values[2].flat[0]
        if name == "noise":
            return lstsq(A, B, damp=Discrepancy(values), backend=host, on_failure="ignore")
        own[name] = values
        options = dict(weights=own["weights"], damp=own["damp"], bounds=(own["lo"], None))
        return lstsq(
            A, B, equality=(own["C"], own["d"]), backend=host, on_failure="ignore", **options
        )

    found, expected, others = run(True), run(False), np.arange(7) != 2
    assert found.status[2] == Status.NONFINITE_INPUT and expected.converged[others].any()
    assert np.array_equal(found.status[others], expected.status[others])
    assert np.abs(found.x - expected.x)[others].max() < 1e-9


def test_gaps_in_weights_masks_and_solve(host):
    b = np.where(np.eye(7) > 0, np.nan, B)
    found = lstsq(A, b, weights=b**2, nan_policy="omit", backend=host).x
    assert np.abs(found - lstsq(A, B, weights=np.nan_to_num(b) ** 2).x).max() < 1e-12
    assert lstsq(A, np.ma.masked_invalid(b), nan_policy="raise", backend=host).converged.all()
    rays = np.where(np.eye(7) > 0, np.nan, A @ LO)
    for method in "auto", "gk":
        assert (
            np.abs(solve(A, rays, nan_policy="omit", method=method, backend=host).x - LO).max()
            < 1e-5
        )


def test_an_index_of_several_levels(cpu):
    index = pd.MultiIndex.from_arrays([[1, 1, 1, 2, 2, 2, 2], TIMES])
    X, y = pd.DataFrame(A, index), pd.Series(B[0], index)
    assert np.array_equal(lstsq(X, y[::-1]).x, lstsq(X, y).x)
    with pytest.warns(UserWarning, match="by position"):
        lstsq(X, y.reset_index(drop=True))


def test_quantities_are_converted_or_refused(cpu):
    from astropy.units import km, m, s

    expected = lstsq(A, 1e3 * B, bounds=(-50, 100), equality=(np.ones(3), 20)).x
    found = lstsq(
        A * s, 1e3 * B * m, bounds=(-50, 0.1 * km / s), equality=(np.ones(3), 0.02 * km / s)
    )
    assert np.abs(found.x - expected).max() < 1e-9
    assert np.array_equal(lstsq(A, B * m).x, lstsq(A, B).x)
    with pytest.raises(ValueError, match="hi is in s, but A and b imply m"):
        lstsq(A, B * m, bounds=(None, 1 * s))
