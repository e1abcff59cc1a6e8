"""Sparse matrices: every format, untidy and malformed structure, and hard problems."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from gpukacz import BatchedCSR, lstsq, problems, solve

FORMATS = ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"]


def scattered(m, n, per_row):
    rng = np.random.default_rng(0)
    places = np.repeat(np.arange(m), per_row), rng.integers(n, size=m * per_row)
    entries = sparse.coo_array((rng.standard_normal(m * per_row), places), (m, n))
    return sparse.csr_array(entries + sparse.eye(m, n))


def second_difference(n):
    return sparse.csr_array(sparse.diags([-1.0, 2, -1], [-1, 0, 1], (n, n)))


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("name", FORMATS)
def test_formats(cpu, name, kind):
    A, x = getattr(sparse, f"{name}_{kind}")(scattered(24, 12, 3)), np.arange(12.0)
    for run in (solve, lstsq):
        assert np.abs(run(A, A @ x, backend=cpu).x - x).max() < 1e-4


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("run", [solve, lstsq])
def test_unsorted_and_duplicate_entries_are_summed_in_a_copy(backend, run, index):
    A = sparse.csr_array(([1.0, 1, 1, 2], [1, 0, 1, 1], [0, 3, 3, 4]), (3, 2))
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    assert np.abs(run(A, [5, 0, 4], backend=backend).x - [1, 2]).max() < 1e-5
    assert A.indices.tolist() == [1, 0, 1, 1] and A.data.tolist() == [1, 1, 1, 2]


def test_batched_csr_with_duplicate_and_unsorted_entries(backend):
    A = BatchedCSR([[1.0, 1, 1, 2], [0, 2, 3, 1]], [1, 0, 1, 1], [0, 3, 4], (2, 2))
    assert np.abs(solve(A, [[5, 4], [8, 2]], backend=backend).x - [1, 2]).max() < 1e-5


@pytest.mark.parametrize("run", [solve, lstsq])
def test_a_batch_with_one_pattern(backend, run):
    members = [scattered(20, 8, 3) * (1 + k * 1j) + k * sparse.eye(20, 8, -1) for k in range(3)]
    x = problems.gaussian(3, 8, dtype="D").A
    b = np.array([member @ row for member, row in zip(members, x, strict=True)])
    assert np.abs(run(BatchedCSR.from_matrices(members), b, backend=backend).x - x).max() < 1e-5


@pytest.mark.parametrize(
    "name, field, values",
    [
        ("csr", "indices", [0, 2]),
        ("csr", "indices", [0, -1]),
        ("csr", "indices", [0]),
        ("csr", "indptr", [0, 2, 1]),
        ("csr", "indptr", [0, 1, 3]),
        ("csr", "indptr", [1, 1, 2]),
        ("csr", "indptr", [0, 2]),
        ("csc", "indices", [0, 2**30]),
        ("csc", "indptr", [0, 9, 2]),
        ("bsr", "indices", [0, 5]),
        ("coo", "row", [0, 2]),
        ("coo", "col", [-1, 1]),
    ],
)
def test_a_malformed_structure_is_refused(name, field, values):
    A = sparse.eye(2).tocsr().asformat(name)
    setattr(A, field, np.array(values, np.int32))
    with pytest.raises(ValueError, match="malformed"):
        lstsq(A, [1, 1])


def test_a_large_matrix_is_never_made_dense(cpu):
    A = second_difference(200_000) + 4 * sparse.eye(200_000)
    tracemalloc.start()
    result = solve(A, A @ np.ones(200_000), backend=cpu)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.abs(result.x - 1).max() < 1e-4 and peak < 100 << 20


@pytest.mark.parametrize("method", ["sag", "ark"])
def test_a_launch_is_bounded_when_steps_move_every_column(cpu, method):
    seen = []
    A, options = second_difference(20_000), {"method": method, "on_failure": "ignore"}
    solve(
        A, np.ones(20_000), backend=cpu, callback=lambda p: seen.append(p.steps) or True, **options
    )
    assert seen[0] <= 1000


def plate(side):
    membrane = sparse.kronsum(second_difference(side), second_difference(side))
    return membrane @ membrane


HARD = {
    "laplacian": lambda: second_difference(500),
    "plate": lambda: plate(24),
    "columns": lambda: scattered(2400, 1200, 6) @ sparse.diags(np.logspace(0, -4, 1200)),
    "rows": lambda: sparse.diags(np.logspace(0, -4, 400)) @ scattered(400, 400, 6),
    "blur": lambda: sparse.diags(np.exp(-(np.arange(-8, 9) ** 2) / 5), range(-8, 9), (420, 400)),
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("method", ["auto", "gk"])
def test_ill_conditioned_problems_converge(cpu, name, method):
    A, rng = HARD[name](), np.random.default_rng(1)
    b = A @ rng.standard_normal(A.shape[1])
    x = solve(A, b, method=method, backend=cpu, on_failure="raise").x
    assert np.linalg.norm(b - A @ x) <= 1e-7 * np.linalg.norm(b)

    b += 0.01 * b.std() * rng.standard_normal(len(b))
    reference, _, _, singular = np.linalg.lstsq(A.toarray(), b, rcond=None)
    assert singular[0] >= 1e4 * singular[-1]
    x = lstsq(A, b, method=method, backend=cpu, on_failure="raise").x
    assert np.linalg.norm(x - reference) <= 1e-5 * np.linalg.norm(reference)
