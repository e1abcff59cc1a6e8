"""Seeded calls of `lstsq`: each kind of matrix, with hard data and any two options."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate, sparse
from scipy.sparse.linalg import aslinearoperator
from test_accuracy import KINDS, conditioned, normal
from test_large import effects, network

import gpukacz

MATRICES = "dense", "shared", "banded", "sparse", "square", "wide", "operator", "prepared"
OPTIONS = (
    "weights", "gaps", "damp", "penalty", "bounds", "equality", "x0", "uncertainty",
    "undetermined", "history", "gcv", "loss", "none", "none",
)  # fmt: skip
REFUSED = [
    *({"uncertainty", other} for other in ("damp", "penalty", "gcv")),
    *({"gcv", other} for other in ("damp", "bounds", "equality", "loss")),
    {"loss", "history"},
    *(
        {"operator", other}
        for other in ("bounds", "equality", "uncertainty", "undetermined", "gcv", "loss")
    ),
]
PAIRS = [pair for pair in itertools.combinations(OPTIONS, 2) if set(pair) not in REFUSED]

DENSE_ROUTES = [
    {},
    {},
    dict(products=True),
    dict(compiled=False),
    dict(compiled=False, extended=False),
    dict(gram=False),
]
SPARSE_ROUTES = [
    dict(sparsity=True),
    dict(sparsity=True),
    dict(sparsity=True, banded=False),
    dict(sparsity=True, banded=False, cholesky=False),
    dict(sparsity=True, iteration_first=True),
    dict(sparsity=False, dense=False),
    dict(sparsity=True, trial=True, iteration_first=True),
]


class Call(NamedTuple):
    matrix: str
    names: tuple[str, str]
    A: np.ndarray  # (chains, m, n)
    given: Any  # A as the call gets it
    b: np.ndarray
    options: dict
    route: dict


def differences(n, order):
    return np.diff(np.eye(n), min(order, n - 1), axis=0)


def banded(rng, n):
    match rng.integers(4):
        case 0:
            return network(n, rng.integers(1, 4))[rng.integers(2) :].toarray()
        case 1:
            t = np.sort(rng.uniform(3, n, 4 * n))
            return interpolate.BSpline.design_matrix(t, np.arange(n + 4.0), 3).toarray()
        case 2:  # a stiff smoother, given as rows
            stiff = 10 ** rng.uniform(0, 9) * differences(n, rng.integers(1, 4))
            return np.r_[np.eye(n)[rng.random(n) < 0.7], stiff]
    return np.eye(n)


def scattered(rng, n):
    if rng.random() < 0.3:
        return sparse.random(rng.integers(n // 2, 4 * n), n, 0.15, random_state=rng).toarray()
    A = effects(rng, n - 7, 4, rng.integers(2, 6), rng.random()).toarray()[:, rng.integers(2) :]
    first = rng.standard_normal(len(A)) + rng.choice([0, 2000, 1.7e9])
    close = first * (1 + 10 ** rng.uniform(-7, 0) * rng.standard_normal(len(A)))
    return np.c_[A, first, close][:, : A.shape[1] + rng.integers(3)]


def square(rng, dtype, n):
    match rng.integers(3):
        case 0:
            return conditioned(rng, dtype, n, n)
        case 1:  # a power of the second difference, with fixed ends
            return np.linalg.matrix_power(differences(n + 2, 2)[:, 1:-1], rng.integers(1, 6))
    A = sparse.random(n, n, 0.1, random_state=rng).toarray()
    return A + np.eye(n)[rng.permutation(n)] * 10 ** rng.uniform(-6, 0, n)


def matrix_of(rng, kind, dtype):
    n = rng.choice(
        [9, 14, 24, 36] if kind in ("banded", "sparse", "square") else [1, 2, 3, 5, 9, 17]
    )
    if kind == "banded":
        A = banded(rng, n)
    elif kind == "sparse":
        A = scattered(rng, n)
    elif kind == "square":
        A = square(rng, dtype, n)
    else:
        m = max(1, int(n * rng.choice([0.3, 0.7] if kind == "wide" else [1.5, 4, 12])))
        A = rng.choice(KINDS)(rng, dtype, m, n)
    if dtype.isupper() and not np.iscomplexobj(A):
        A = A * 1j ** rng.integers(4, size=A.shape[1]) * (1 + 1j)
    digits = np.finfo(dtype).nmant
    if rng.random() < 0.3:  # raw units, in powers of two that keep a dependence exact
        A = A * 2.0 ** rng.integers(-digits // 3, digits // 3, A.shape[1])
    if rng.random() < 0.15:
        A = A * 2.0 ** ((rng.random((len(A), 1)) < 0.2) * rng.integers(digits * 2 // 3))
    return A.astype(dtype)


def targets(rng, A, dtype):
    (count, m, n), wide = A.shape, A.astype(np.promote_types(dtype, float))
    x = normal(rng, dtype, count, n) / (np.linalg.norm(wide, axis=1) + 1e-30) ** rng.integers(2)
    x[np.abs(x) > 1e12] = 1
    if rng.random() < 0.3:  # a large mean
        x[:, : rng.choice([1, n])] += np.abs(x).max() * np.finfo(dtype).eps ** (-0.8 * rng.random())
    b = (wide @ x[..., None])[..., 0]
    level = rng.choice([0, 1e-13, 1e-9, 1e-5, 1e-2, 1, 100]) * np.median(np.abs(b))
    return (b + level * normal(rng, dtype, count, m)).astype(dtype), x


def options_for(rng, names, A, b, x):
    (count, m, n), real = A.shape, np.finfo(A.dtype).dtype
    options, each = {}, (count,) * int(rng.random() < 0.5)
    size = float(np.abs(A).max()) or 1
    if "weights" in names:
        spread = rng.choice([1, 4, 20])
        options["weights"] = (rng.random((*each, m)) ** spread * (rng.random(m) < 0.95)).astype(
            real
        )
    if "gaps" in names:
        options["nan_policy"] = "omit"
        for own in b:
            first = rng.integers(m)
            own[first : first + rng.integers(1, 2 + m // 2)] = np.nan
    if "damp" in names:
        options["damp"] = np.float32(
            size * 10 ** rng.uniform(-8, 1, each) * (rng.random(each) < 0.9)
        )
    if "penalty" in names and n > 1:
        options["penalty"] = sparse.csr_array(differences(n, rng.integers(1, 4)).astype(real))
        options["damp"] = np.float32(size * 10 ** rng.uniform(-3, 8, each))
    if "gcv" in names:
        options["damp"] = "gcv"
    if "bounds" in names:
        reach = np.abs(x[0]) * rng.choice([0, 0.5, 1e3])
        lo = np.where(rng.random(n) < 0.7, -reach, -np.inf).astype(real)
        options["bounds"] = (
            lo,
            np.where(rng.random(n) < 0.3, reach + np.abs(x[0]) / 2, np.inf).astype(real),
        )
    if "equality" in names and n > 1:
        C = rng.integers(-2, 3, (1 + (n > 3) * rng.integers(2), n)).astype(real)
        C[:, 0], C[-1, 1] = 1, 3 * (len(C) - 1) + C[0, 1]
        options["equality"] = (
            C,
            (C @ np.clip(x[0].real, *options.get("bounds", (None, np.inf)))).astype(real),
        )
    if "x0" in names:
        options["x0"] = (normal(rng, A.dtype.char, *each, n) * np.abs(x).max()).astype(A.dtype)
        b[0] *= rng.random() < 0.8
    fixed = dict(uncertainty="stderr", undetermined="nan", history=True, loss="huber")
    return options | {name: value for name, value in fixed.items() if name in names}


def random_call(seed):
    rng = np.random.default_rng(seed)
    names = PAIRS[seed // 2 % len(PAIRS)]
    kind = str(rng.choice([v for v in MATRICES if not any({v, name} in REFUSED for name in names)]))
    dtype = str(rng.choice(list("fd" if {"bounds", "loss"} & set(names) else "fffdddFD")))
    count, one = rng.choice([1, 1, 2, 3, 5]), matrix_of(rng, kind, dtype)
    if "loss" in names:  # its weights settle only with spare rows, and digits to spare
        while np.linalg.cond(one / (np.linalg.norm(one, axis=0) + 1e-30)) > 1e4:
            one = matrix_of(rng, kind, dtype)
        one = np.tile(one, (-(-3 * one.shape[1] // len(one)), 1))
    is_sparse = kind in ("banded", "sparse") or (
        kind in ("square", "wide", "prepared") and rng.random() < 0.5
    )
    A = np.array([one] * count)
    if kind == "dense" or (kind in ("banded", "square", "wide") and rng.random() < 0.3):
        A = A * 2 ** rng.integers(3, size=(count, len(one), 1)).astype(dtype)
        given = (
            gpukacz.BatchedCSR.from_matrices([sparse.csr_array(a) for a in A]) if is_sparse else A
        )
    else:
        given = sparse.csr_array(one) if is_sparse else one
    given = {"operator": aslinearoperator, "prepared": gpukacz.prepare}.get(kind, lambda a: a)(
        given
    )
    b, x = targets(rng, A, dtype)
    routes = SPARSE_ROUTES if is_sparse else DENSE_ROUTES
    route = dict(routes[rng.integers(len(routes))], stored_copy=rng.random() < 0.3)
    if "loss" in names and is_sparse:  # a factor from SciPy for each chain and round would be slow
        route = dict(sparsity=bool(rng.integers(2)), cholesky=False, augmented=False)
    if {"equality", "uncertainty", "undetermined", "loss"} & set(names):  # these need a factor
        route = route | dict(dense=True, iteration_first=False)
    return Call(kind, names, A, given, b, options_for(rng, names, A, b, x), route)
