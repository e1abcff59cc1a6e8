"""PyTorch gradients, judged by finite differences and by PyTorch's own solvers."""

import functools

import numpy as np
import pytest
import torch
from scipy import sparse

from gpukacz import BatchedCSR, ConvergenceError, lstsq, solve
from gpukacz._fitting import gradients

REAL, COMPLEX = torch.float64, torch.complex128
gradcheck = functools.partial(torch.autograd.gradcheck, check_forward_ad=True)


@pytest.fixture(autouse=True)
def seeded(cpu):
    torch.manual_seed(0)


def leaf(*shape, dtype=REAL):
    return torch.randn(shape, dtype=dtype, requires_grad=True)


def same_gradients(ours, theirs, inputs, tolerance=1e-7):
    weights = torch.randn_like(theirs)
    found, expected = (torch.autograd.grad(x, inputs, weights) for x in (ours, theirs))
    for own, reference in zip(found, expected, strict=True):
        assert (own - reference).abs().max() <= tolerance * reference.abs().max()


@pytest.mark.parametrize("dtype", [REAL, COMPLEX])
@pytest.mark.parametrize("run, m, n", [(solve, 4, 4), (solve, 3, 5), (lstsq, 6, 3), (lstsq, 3, 5)])
def test_gradcheck(run, m, n, dtype):
    inputs = leaf(2, m, n, dtype=dtype), leaf(m, dtype=dtype), leaf(n, dtype=dtype)
    assert gradcheck(lambda A, b, x0: run(A, b, x0=x0).x, inputs)


@pytest.mark.parametrize("dtype", [REAL, COMPLEX])
@pytest.mark.parametrize("m, n", [(6, 3), (3, 5)])
def test_gradcheck_along_a_damped_path(m, n, dtype):
    damp = torch.tensor([0.1, 2.0], dtype=REAL, requires_grad=True)
    A, b = leaf(m, n), leaf(m, dtype=dtype)
    assert gradcheck(lambda A, b, damp: lstsq(A, b, damp=damp).x, (A, b, damp))
    assert gradcheck(lambda b: lstsq(A.detach().numpy(), b, damp=[0.1, 2]).x, b)


@pytest.mark.parametrize("dtype, tolerance", [(REAL, 1e-7), (torch.float32, 1e-3)])
@pytest.mark.parametrize("m, n", [(60, 17), (17, 60)])
def test_lstsq_matches_pytorch(m, n, dtype, tolerance):
    A, b = leaf(5, m, n, dtype=dtype), leaf(5, m, dtype=dtype)
    theirs = torch.linalg.lstsq(A, b[..., None], driver="gelsd").solution[..., 0]
    same_gradients(lstsq(A, b).x, theirs, (A, b), tolerance)


def test_a_tall_solve_matches_pytorch():
    A = leaf(50, 7)
    b = (A @ leaf(7)).detach().requires_grad_()
    same_gradients(solve(A, b).x, torch.linalg.lstsq(A, b[:, None]).solution[:, 0], (A, b), 1e-6)


def test_rank_deficient_matches_the_pseudo_inverse():
    A, b = (leaf(9, 3) @ leaf(3, 6)).detach().requires_grad_(), leaf(9)
    same_gradients(lstsq(A, b).x, torch.linalg.pinv(A, rtol=1e-10) @ b, (A, b))


@pytest.mark.parametrize("m, n", [(12, 5), (5, 12)])
def test_light_and_no_damping_side_by_side(m, n):
    A, b = leaf(m, n), leaf(m)
    damp = torch.tensor([0, 1e-20, 1e-8, 1e-4, 1], dtype=REAL, requires_grad=True)
    penalty = damp[:, None, None] ** 2 * torch.eye(min(m, n))
    if m > n:
        theirs = torch.linalg.solve(A.T @ A + penalty, (A.T @ b)[None, :, None])[..., 0]
    else:
        theirs = torch.linalg.solve(A @ A.T + penalty, b[None, :, None])[..., 0] @ A
    same_gradients(lstsq(A, b, damp=damp).x, theirs, (A, b, damp))


@pytest.mark.filterwarnings("ignore:Sparse")
def test_sparse_matrices():
    pattern, damp = ([1, 0, 1, 2, 0, 2, 1], [0, 3, 4, 6, 7], (4, 3)), torch.ones((), dtype=REAL)
    inputs = leaf(2, 7), leaf(4), damp.requires_grad_()
    assert gradcheck(lambda v, b, damp: lstsq(BatchedCSR(v, *pattern), b, damp=damp).x, inputs)
    fixed = sparse.csr_array((np.arange(1.0, 8), *pattern[:2]), pattern[2])
    assert gradcheck(lambda b, damp: lstsq(fixed, b, damp=damp).x, inputs[1:])
    for convert in (torch.Tensor.to_sparse, torch.Tensor.to_sparse_csr):
        assert torch.autograd.gradcheck(lambda A, f=convert: lstsq(f(A), inputs[1]).x, leaf(4, 3))


@pytest.mark.parametrize("dtype", [REAL, pytest.param(COMPLEX, marks=pytest.mark.slow)])
@pytest.mark.parametrize("penalty_shape", [(3,), (2, 3)])
def test_gradcheck_through_weights_penalty_and_equality(dtype, penalty_shape):
    def fit(A, b, w, damp, L, C, d):
        return lstsq(A, b, weights=w**2, damp=damp**2, penalty=L, equality=(C, d)).x

    shapes = (7, 3), (2, 7), penalty_shape, (1, 3), (2, 1)
    A, b, L, C, d = (leaf(*shape, dtype=dtype) for shape in shapes)
    assert gradcheck(fit, (A, b, leaf(2, 7), leaf(2), L, C, d))
    assert gradcheck(lambda A, b, w: lstsq(A, b, weights=w**2).x, (A, b, leaf(7)))


@pytest.mark.parametrize("sums_to_one", [False, True])
def test_gradcheck_on_the_free_set(sums_to_one):
    def fit(A, b, lo, hi, total):
        return lstsq(A, b, bounds=(lo, hi), equality=([1.0] * 5, total) if sums_to_one else None).x

    limits = [torch.tensor(v, dtype=REAL, requires_grad=True) for v in (-0.1, [0.5] * 5, 1.0)]
    inputs = leaf(9, 5), leaf(3, 9), *limits
    x = fit(*inputs)
    assert (x == -0.1).any() and (x == 0.5).any() and ((x > -0.1) & (x < 0.5)).any()
    assert gradcheck(fit, inputs)


def test_omitted_equations_have_no_gradient():
    A, b, kept = leaf(8, 3), leaf(8), [0, 1, 3, 4, 6, 7]
    with torch.no_grad():
        A[2, 1] = b[5] = torch.nan
    theirs = torch.linalg.lstsq(A[kept], b[kept, None]).solution[:, 0]
    same_gradients(lstsq(A, b, nan_policy="omit").x, theirs, (A, b))


def test_failed_chains_must_be_masked_out():
    A, b = leaf(3, 4, 4), leaf(3, 4)
    with torch.no_grad():
        A[1, 0, 0] = torch.nan
    result = lstsq(A, b, on_failure="ignore")
    with pytest.raises(ConvergenceError, match="1 systems"):
        result.x.sum().backward(retain_graph=True)
    same_gradients(result.x[result.converged], torch.linalg.solve(A[::2], b[::2]), (A, b))


def test_an_overflowed_gradient_stays_visible():
    b = leaf(4)
    solve(torch.eye(4), b).x.backward(torch.full((4,), torch.inf))
    assert not b.grad.isfinite().any()


def test_what_has_no_gradient_raises():
    A, b = leaf(3, 5), leaf(3)
    with pytest.raises(TypeError, match="bounds"):
        solve(A, b, bounds=(0, None))
    with pytest.raises(TypeError, match="chosen damping"):
        lstsq(A, b, damp="gcv")
    with pytest.raises(TypeError, match="quantile"):
        solve(A, b, method="quantile")
    with pytest.raises(TypeError, match="through loss"):
        lstsq(A, b, loss="huber")
    with pytest.raises(ConvergenceError):
        solve(A, b, rtol=0, max_sweeps=1).x.sum().backward()
    with pytest.raises(RuntimeError, match="not unique"):
        solve(A, b, method="apk").x.sum().backward()
    with pytest.raises(RuntimeError, match="second"):
        torch.autograd.grad(solve(A, b).x.sum(), A, create_graph=True)[0].sum().backward()
    result = solve(A, b, history=True)
    for residual in (result.residual, result.history.residual):
        with pytest.raises(RuntimeError, match="residual"):
            (result.x.sum() + residual.sum()).backward(retain_graph=True)
    with torch.no_grad():
        b += 1
    with pytest.raises(RuntimeError, match="inplace"):
        result.x.sum().backward()


def by_qr(A, b, w=None, damp=None):
    """PyTorch's own derivative of the same fit, in double."""
    A, b = (v.to(torch.promote_types(v.dtype, REAL)) for v in (A, b))
    if w is not None:
        A, b = w[..., None].double() ** 0.5 * A, w.double() ** 0.5 * b
    batch = torch.broadcast_shapes(A.shape[:-2], b.shape[:-1], () if damp is None else damp.shape)
    A, b, n = A.expand(*batch, -1, -1), b.expand(*batch, -1), A.shape[-1]
    if damp is not None:
        A = torch.cat([A, (damp[..., None, None] * torch.eye(n)).expand(*batch, n, n)], -2)
        b = torch.nn.functional.pad(b, (0, n))
    q, r = torch.linalg.qr(A)
    return torch.linalg.solve_triangular(r, q.mH @ b[..., None], upper=True)[..., 0]


@pytest.fixture
def types_used(monkeypatch):
    """The type that each backward pass forms its normal equations in, or None."""
    seen, choose = [], gradients.normal._working_type

    def watched(*arguments):
        seen.append((chosen := choose(*arguments)) and chosen[0])
        return chosen

    monkeypatch.setattr(gradients.normal, "_working_type", watched)
    return seen


@pytest.mark.parametrize("dtype", [torch.float32, REAL, COMPLEX])
@pytest.mark.parametrize("own", [(), (6, 1), (7,), (6, 7)])
@pytest.mark.parametrize("varying", [None, (), (7,), (6, 7)])
def test_the_quick_backward_pass_in_every_layout(dtype, own, varying, types_used, monkeypatch):
    monkeypatch.setattr(gradients, "Derivative", None)
    inputs = [leaf(*own, 30, 4, dtype=dtype), leaf(6, 7, 30, dtype=dtype)]
    if varying is not None:
        real = inputs[0].real.dtype
        inputs += [
            (0.5 + torch.rand(s, dtype=real)).requires_grad_() for s in ((*varying, 30), varying)
        ]
    options = dict(zip(("weights", "damp"), inputs[2:], strict=False))
    theirs = by_qr(*inputs).to(dtype)
    same_gradients(
        lstsq(*inputs[:2], **options).x, theirs, inputs, 1e-5 if dtype == torch.float32 else 1e-11
    )
    assert types_used == [dtype]


@pytest.mark.parametrize(
    "dtype, nearness, expected",
    [
        (torch.float32, 0.5, torch.float32),
        (torch.float32, 1e-3, REAL),
        (REAL, 1e-1, REAL),
        (REAL, 1e-5, None),
    ],
)
def test_the_backward_pass_takes_the_precision_that_it_needs(dtype, nearness, expected, types_used):
    A, b = leaf(20, 50, 5, dtype=dtype), leaf(20, 50, dtype=dtype)
    with torch.no_grad():
        A[..., 1] = A[..., 0] + nearness * A[..., 1]
        A *= 10.0 ** torch.arange(-4, 6, 2)
    with torch.autocast("cpu"):
        ours = lstsq(A, b).x
        same_gradients(
            ours, by_qr(A, b).to(dtype), (A, b), 1e-4 if dtype == torch.float32 else 1e-8
        )
    assert types_used == [expected]


@pytest.mark.parametrize("m, n", [(7, 3), (3, 7)])
def test_forward_mode_under_transforms(m, n):
    A, b = leaf(m, n).detach(), leaf(4, m).detach()
    fit, jacfwd, jacrev = (lambda A, b: lstsq(A, b).x), torch.func.jacfwd, torch.func.jacrev
    torch.testing.assert_close(jacfwd(fit, 1)(A, b[0]), torch.linalg.pinv(A))
    torch.testing.assert_close(jacfwd(fit)(A, b), jacrev(lambda A: b @ torch.linalg.pinv(A).T)(A))
    mapped = torch.func.vmap(lambda v: torch.func.jvp(lambda v: fit(A, v), (v,), (2 * v,))[1])(b)
    torch.testing.assert_close(mapped, 2 * fit(A, b))

    def penalised(L, d):
        return lstsq(A, b, damp=0.5, penalty=L, equality=(torch.ones(n, dtype=REAL), d)).x

    point = 1 + torch.rand(n, dtype=REAL), torch.rand(4, dtype=REAL)
    for which in 0, 1:
        torch.testing.assert_close(
            jacfwd(penalised, which)(*point), jacrev(penalised, which)(*point)
        )
    assert torch.func.jvp(lambda v: lstsq(A, v).residual, (b,), (b,))[1].isnan().all()


@pytest.mark.filterwarnings("ignore::gpukacz.RankWarning")
def test_forward_mode_at_a_lower_rank_and_with_a_failed_chain():
    left, right, b = leaf(9, 3), leaf(3, 6), leaf(2, 9)
    assert gradcheck(lambda left, right, b: lstsq(left @ right, b).x, (left, right, b))
    b = b.detach().index_fill(0, torch.tensor([1]), torch.nan)
    fit = lambda v: lstsq(left.detach(), v, on_failure="ignore").x  # noqa: E731
    change = torch.func.jvp(fit, (b,), (torch.ones_like(b),))[1]
    torch.testing.assert_close(change[0], torch.linalg.pinv(left.detach()).sum(axis=1))
    assert change[1].isnan().all()


def test_the_operators_are_kept_out_of_cuda_graphs():
    lstsq(leaf(3, 2), leaf(3))
    for name in "solve", "gradients", "tangent":
        assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.gpukacz, name).default.tags
