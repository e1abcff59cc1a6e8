"""CT without a matrix, judged by `problems.parallel_beam` and literal loops over its rows."""

import dask.array as da
import numpy as np
import pytest
from scipy import optimize, sparse
from test_dask import client  # noqa: F401

from gpukacz import RK, ParallelBeam, Status, TotalVariation, _priors, lstsq, solve
from gpukacz._backends.array.order import uniform_entries
from gpukacz._backends.beams import projector_for

AT_IMPORT = np.random.default_rng(0)
ANGLES = np.radians([0, 45, 90, 135, 180, 17, 71.3, 250, -33])
SCANS = {
    "odd": (13, ANGLES),
    "even": (16, 12),
    "finer rays": (11, ANGLES, np.arange(-20, 21) * 0.4),
    "shifted and unsorted": (12, ANGLES, AT_IMPORT.permutation(np.arange(15) - 8.3)),
    "one pixel": (1, ANGLES, [0, 0.5, 1e12]),
}


def close(found, expected, tolerance=2e-6):
    return np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


def blob(size):
    y, x = np.ix_(*[np.linspace(-1, 1, size)] * 2)
    return ((x**2 + y**2 < 0.6) + 1.0 * (np.abs(x) + np.abs(y - 0.2) < 0.3)).astype("f").ravel()


@pytest.mark.parametrize("name", SCANS)
@pytest.mark.parametrize("dtype, slices", [("f", 1), ("f", 19), ("d", 1), ("d", 5)])
def test_the_products_are_the_matrixs(rng, backend, name, dtype, slices):
    A = ParallelBeam(*SCANS[name])
    projector = projector_for(backend, A._geometry, np.dtype(dtype), slices, 2)
    x, y = (rng.standard_normal((k, slices)).astype(dtype) for k in A.shape[::-1])
    found = [
        projector.product(projector.xp.asarray(v), flips) for v, flips in ((x, False), (y, True))
    ]
    image, back = (v if projector.xp is np else v.get() for v in found)
    assert close(image, A.tocsr() @ x) and close(back, A.tocsr().T @ y)
    assert (
        abs(np.vdot(image, y) - np.vdot(x, back))
        <= 100 * np.finfo(dtype).eps * np.abs(image * y).sum()
    )


def test_it_multiplies_like_a_matrix(rng, cpu):
    A = ParallelBeam(9, 7)
    x, y, matrix = rng.random((81, 3)) * (1 + 2j), rng.random(A.shape[0]), A.tocsr()
    assert close(A @ x, matrix @ x) and close(A.T @ y, y @ matrix) and close(y @ A, y @ matrix)
    assert A.T.shape == matrix.T.shape and (A @ np.ones(81, "f")).dtype == "f"
    with pytest.raises(ValueError, match="81"):
        A @ y


def literal(A, b, sweeps, relax, lo=-np.inf, hi=np.inf, seed=0, prior=lambda x: x):
    g, rows = A._geometry, A.tocsr().toarray().astype(float)
    x = np.clip(np.zeros(A.shape[1]), lo, hi)
    for turn in range(sweeps):
        views = g.shuffled_views(uniform_entries(np, np.array([seed], "u8"), turn + 1)[0, -1])
        assert sorted(views) == list(range(len(g.views)))
        for view in views:
            for i in view * len(g.offsets) + g.rays:
                if b[i] == b[i]:
                    a = rows[i]
                    x = np.clip(x + relax * (b[i] - a @ x) / max(a @ a, g.size / 8) * a, lo, hi)
        x = np.clip(prior(x), lo, hi)
    return x


@pytest.mark.parametrize("name", list(SCANS)[:4])
@pytest.mark.parametrize("slices, kind", [(1, "none"), (5, "scalar"), (3, "each pixel")])
def test_the_sweeps_are_a_loop_over_its_rows(rng, backend, name, slices, kind):
    A = ParallelBeam(*SCANS[name])
    b = rng.random((slices, A.shape[1])) @ A.tocsr().T + rng.standard_normal((slices, A.shape[0]))
    b[rng.random(b.shape) < 0.1] = np.nan
    bounds = {"none": (), "scalar": (0.1, 0.8), "each pixel": (0, rng.random(A.shape[1]))}[kind]
    options = dict(bounds=bounds or None, rtol=0, max_sweeps=2, seed=3, backend=backend)
    result = solve(A, b, method=RK("views", 0.7), **options)
    for k in 0, -1:
        assert close(result.x[k], literal(A, b[k], 2, 0.7, *bounds, seed=3), 1e-5)
    r, seen = np.nan_to_num(b - result.x @ A.tocsr().T), np.nan_to_num(b)
    assert close(result.residual, np.linalg.norm(r, axis=1) / np.linalg.norm(seen, axis=1))
    assert result.method == "rk" and (result.sweeps == 2).all()


@pytest.mark.parametrize("slices", [1, 5, 70])
def test_any_number_of_threads_gives_the_same_bits(rng, cpu, slices):
    A = ParallelBeam(200, 20)
    b = rng.random((slices, A.shape[0]), "f")
    one, three = (solve(A, b, rtol=0, max_sweeps=1, bounds=(0, 1), threads=k).x for k in (1, 3))
    assert one.any() and np.array_equal(one, three)


def test_each_slice_ends_by_itself(rng, host, tmp_path):
    A, image = ParallelBeam(32, 48), blob(32)
    noise = np.array([[0.1], [1], [0], [1], [1]], "f") * rng.standard_normal((5, A.shape[0]), "f")
    b = A @ image + noise
    b[2], b[3, 7], b[4, :50] = 0, np.inf, 1e6
    np.save(tmp_path / "scan.npy", b)
    mask = (np.arange(5) == 4)[:, None] & (np.arange(A.shape[0]) < 50)
    scan, seen = np.ma.MaskedArray(np.load(tmp_path / "scan.npy", mmap_mode="r"), mask), []
    atol = 1.5 * np.linalg.norm(noise, axis=1)
    options = dict(method=RK(relax=0.3), bounds=(0, None), on_failure="ignore", backend=host)
    result = solve(A, scan, atol=atol, history=True, callback=seen.append, **options)
    assert result.status.tolist() == [0, 0, 0, Status.NONFINITE_INPUT, 0]
    assert result.sweeps[0] > result.sweeps[1] > result.sweeps[2] == 0 and seen[-1].finished == 5
    assert (
        np.linalg.norm(result.x[[0, 1, 4]] - image, axis=1) < 0.25 * np.linalg.norm(image)
    ).all()
    assert result.history.length[0] == result.sweeps[0] + 1
    assert solve(A, b[1], **options).status == Status.STALLED
    assert solve(A, b[1], callback=lambda _: True, **options).status == Status.STOPPED


def test_grazing_rays_leave_no_speckle(rng, cpu):
    A = ParallelBeam(64, 90)
    x = solve(A, rng.standard_normal(A.shape[0]), rtol=0, max_sweeps=1).x.reshape(64, 64)
    assert np.abs(x).max() < 12 * x[16:48, 16:48].std()


def test_lsmr_on_a_beam(rng, backend):
    A = ParallelBeam(8, 12)
    b, rows = rng.random((2, A.shape[0])), A.tocsr().toarray().astype(float)
    result = lstsq(A, b, damp=3, rtol=1e-7, backend=backend)
    assert result.method == "lsmr" and result.converged.all()
    assert close(result.x, np.linalg.solve(rows.T @ rows + 9 * np.eye(64), (b @ rows).T).T, 1e-4)


@pytest.mark.slow
def test_a_lazy_stack_on_a_cluster(rng, client):  # noqa: F811
    A = ParallelBeam(16, 12)
    b, options = (
        rng.random((20, A.shape[0]), "f"),
        dict(rtol=0, max_sweeps=2, prior=TotalVariation(0.01)),
    )
    lazy = solve(A, da.from_array(b, (5, -1)), **options)
    assert lazy.x.chunks == ((5,) * 4, (256,)) and close(lazy.compute().x, solve(A, b, **options).x)


@pytest.mark.parametrize("shape", [(7,), (4, 5), (2, 3, 3)])
def test_total_variation_tends_to_its_minimiser(rng, shape, monkeypatch):
    x = rng.standard_normal(np.prod(shape))

    def objective(u):
        image = u.reshape(shape)
        steps = [np.diff(image, axis=k, append=np.take(image, [-1], k)) for k in range(len(shape))]
        return np.sum((u - x) ** 2) / 2 + 0.3 * np.sqrt(np.sum(np.square(steps), axis=0)).sum()

    least, quick = optimize.minimize(objective, x).fun, TotalVariation(0.3, shape)(x[None])[0]
    monkeypatch.setattr(_priors, "STEPS", 3000)
    assert objective(TotalVariation(0.3, shape)(x[None])[0]) <= least + 1e-6
    assert objective(quick) < 1.02 * least


def test_a_prior_comes_after_each_sweep(backend):
    A, prior = ParallelBeam(12, 8), TotalVariation(0.05)
    b = A @ blob(12).astype(float)
    result = solve(A, b, prior=prior, bounds=(0, None), rtol=0, max_sweeps=3, backend=backend)
    assert close(result.x, literal(A, b, 3, 1, 0, prior=lambda x: prior(x[None])[0]), 1e-5)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("damp", [0, 2])
def test_a_prior_with_a_stored_matrix(rng, host, form, damp):
    A = rng.standard_normal((12, 9)) + 1j * rng.standard_normal((12, 9))
    b, x, v = A @ rng.random(9), np.zeros(9, complex), np.zeros(12, complex)
    options = dict(method=RK("cyclic"), damp=damp, rtol=0, max_sweeps=3, backend=host)
    result = solve(form(A), [b, b], prior=lambda x: 0.9 * x, bounds=(0, None), **options)
    for _ in range(3):
        for i, a in enumerate(A):
            gain = (b[i] - a @ x - damp * v[i]) / (np.vdot(a, a) + damp**2)
            x, v[i] = x + gain * a.conj(), v[i] + damp * gain
            x = x if damp else np.maximum(x.real, 0)
        x = 0.9 * np.maximum(x.real, 0)
    assert result.x.dtype == float and close(result.x[1], x, 1e-12)


BEAM = ParallelBeam(6, 4)
SCAN = np.ones(BEAM.shape[0])


@pytest.mark.parametrize(
    "run, A, b, options, cause",
    [
        (solve, BEAM, SCAN.reshape(4, -1), {}, r"\(\.\.\., 40\): 4 views of 10 rays"),
        (solve, BEAM, SCAN, dict(method="gk"), r"tocsr\(\)"),
        (solve, BEAM, SCAN, dict(method=RK("cyclic")), r"tocsr\(\)"),
        (solve, BEAM, SCAN, dict(damp=1), "damp"),
        (lstsq, BEAM, SCAN, dict(bounds=(0, 1)), r"bounds.*tocsr\(\)"),
        (solve, BEAM.tocsr(), SCAN, dict(method=RK("views")), "needs a ParallelBeam"),
        (solve, BEAM.tocsr(), SCAN, dict(method="gk", prior=abs), "prior needs"),
        (solve, BEAM, SCAN, dict(prior=TotalVariation(1, (5, 5))), "36 pixels"),
        (solve, BEAM, SCAN, dict(prior=np.ravel), "prior must return"),
    ],
)
def test_refusals(run, A, b, options, cause):
    with pytest.raises(ValueError, match=cause):
        run(A, b, **options)


@pytest.mark.parametrize(
    "run, options",
    [(solve, dict(rtol=0, max_sweeps=2, prior=TotalVariation(0.1))), (lstsq, dict(damp=2))],
)
def test_device_arrays_stay_there(rng, emulated, run, options):
    b = rng.random((3, BEAM.shape[0]), "f")
    x = run(BEAM, emulated.asarray(b), backend="cuda", **options).x
    assert close(x.get(), run(BEAM, b, backend="numpy", **options).x, 1e-3)
