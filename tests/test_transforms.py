"""Inside torch.compile, vmap, grad and trace, and their like in JAX."""

import subprocess
import sys

import numpy as np
import pytest
import torch

import gpukacz
from gpukacz import _engine

T = torch.arange(5.0, dtype=torch.float64)
A, Y = torch.stack([T**0, T], 1), 1 + 2 * T


def fit(A, y):
    return gpukacz.lstsq(A, y).x


def close(x, expected):
    return torch.allclose(x, torch.as_tensor(expected, dtype=x.dtype), atol=1e-9)


def test_compile_makes_one_graph_with_its_gradient(cpu):
    def both(A, y):
        result = gpukacz.lstsq(A, 2 * y, weights=T + 1, bounds=(0, None), uncertainty="stderr")
        swept = gpukacz.solve(A, y, method=gpukacz.RK("shuffle"), rtol=1e-12)
        return result.x / 2, result.stderr, result.converged, swept.x

    y = Y.clone().requires_grad_()
    x, stderr, converged, swept = torch.compile(both, fullgraph=True, backend="aot_eager")(A, y)
    assert close(x, [1, 2]) and close(stderr, [0, 0]) and converged and close(swept, [1, 2])
    assert close(torch.autograd.grad(swept[1], y)[0], torch.linalg.pinv(A)[1])


def test_inference_compiles_and_make_fx_follows_its_input(cpu):
    from torch.fx.experimental.proxy_tensor import make_fx

    compiled = torch.compile(fit, fullgraph=True, backend="aot_eager")
    assert close(compiled(A, Y), [1, 2])
    with torch.no_grad():
        assert close(compiled(A, Y.clone().requires_grad_()), [1, 2])
    assert close(make_fx(fit)(A, Y)(A, 3 * Y), [3, 6])


def test_the_operator_describes_its_outputs(cpu):
    from gpukacz._libraries import torch as adapter

    arrays = gpukacz._api.Arrays(A.float(), torch.stack([Y, -Y]).float(), damp=torch.ones(3, 1))
    options = {"method": "auto", "least_squares": True}
    arguments = adapter._call(options, 0), *adapter._as_tensors(arrays)[0]
    torch.library.opcheck(
        adapter.solve_operator, arguments, test_utils=("test_schema", "test_faketensor")
    )


def test_vmap_is_one_batched_call(cpu, monkeypatch):
    calls, run = [], _engine.solve
    monkeypatch.setattr(_engine, "solve", lambda *args: calls.append(1) or run(*args))
    scales = torch.arange(1.0, 4, dtype=torch.float64)
    x = torch.vmap(fit, (None, 1))(A, Y[:, None] * scales)
    assert close(x, scales[:, None] * torch.tensor([1, 2])) and len(calls) == 1
    x = torch.vmap(torch.vmap(fit, (0, None)), (None, 0))(
        A * scales[:, None, None], Y * scales[:2, None]
    )
    assert close(x[..., 0], scales[:2, None] / scales) and len(calls) == 2
    x = torch.vmap(lambda hi: gpukacz.lstsq(A, torch.stack([Y, Y]), bounds=(None, hi)).x)(
        scales[:2]
    )
    assert close(x, [[[1, 1]] * 2, [[1, 2]] * 2])


def test_jacobians_are_the_pseudo_inverse(cpu):
    inverse, noisy = torch.linalg.pinv(A), Y + T**2
    assert close(torch.func.jacrev(fit, 1)(A, Y), inverse)
    assert close(torch.func.grad(lambda y: fit(A, y)[0])(Y), inverse[0])
    assert close(
        torch.autograd.functional.jacobian(lambda y: fit(A, y), Y, vectorize=True), inverse
    )
    expected = torch.func.jacrev(lambda A: torch.linalg.pinv(A) @ noisy)(A)
    assert close(torch.func.jacrev(fit)(A, noisy), expected)
    each = torch.vmap(torch.func.grad(lambda A, y: fit(A, y)[1]), (None, 0))(
        A, torch.stack([noisy, 2 * noisy])
    )
    assert close(each, torch.stack([expected[1], 2 * expected[1]]))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
def test_a_trace_follows_its_input(cpu):
    assert close(torch.jit.trace(fit, (A, Y))(A, 3 * Y), [3, 6])


# In a new process for each way, where nothing has been imported or cached yet.
CAPTURES = """
import sys, torch, gpukacz
from torch.fx.experimental.proxy_tensor import make_fx

class Fit(torch.nn.Module):
    def forward(self, A, y):
        return gpukacz.lstsq(A, y, damp=0.5, rcond=1e-9, uncertainty=None).x

def data(rows, chains, needs):
    shapes = (rows, 2), (chains, rows)
    return tuple(torch.randn(shape).double().requires_grad_(needs) for shape in shapes)

def exported(given, dynamic, strict):
    free = torch.export.Dim.DYNAMIC
    shapes = ({0: free}, {0: free, 1: free}) if dynamic else None
    return torch.export.export(Fit(), given, dynamic_shapes=shapes, strict=strict).module()

ways = {
    "compile": lambda _, d: torch.compile(Fit(), fullgraph=True, dynamic=d, backend="aot_eager"),
    "export": lambda given, d: exported(given, d, False),
    "strict": lambda given, d: exported(given, d, True),
    "make_fx": lambda given, d: make_fx(Fit(), tracing_mode="symbolic" if d else "real")(*given),
}
capture = ways[sys.argv[1]]
for dynamic in True, False:
    for needs in False, True:
        torch._dynamo.reset()
        captured = capture(data(5, 3, needs), dynamic)
        for A, y in data(5, 3, needs), data(*((7, 4) if dynamic else (5, 3)), needs):
            both = captured(A, y), torch.linalg.solve(A.T @ A + torch.eye(2) / 4, A.T @ y.T).T
            assert torch.allclose(*both)
            if needs:
                pairs = zip(*(torch.autograd.grad(v.square().sum(), (A, y)) for v in both))
                assert all(torch.allclose(*pair) for pair in pairs)
"""


@pytest.mark.slow
@pytest.mark.parametrize("way", ["compile", "export", "strict", "make_fx"])
def test_a_captured_call_follows_its_inputs_from_the_first_call_on(cpu, way):
    subprocess.run([sys.executable, "-c", CAPTURES, way], check=True)


def test_masks_and_printing_under_a_transform(cpu):
    y, a = (
        np.ma.masked_equal(torch.where(T == 2, -9, Y + T**2).numpy(), -9),
        A.clone().requires_grad_(),
    )
    expected = torch.autograd.grad(fit(a[T != 2], (Y + T**2)[T != 2])[1], a)[0]
    assert close(torch.autograd.grad(fit(a, y)[1], a)[0], expected)
    assert close(torch.func.grad(lambda a: fit(a, y)[1])(A), expected)
    printed = []
    torch.vmap(lambda y: printed.append(repr(gpukacz.lstsq(A, y))) or y)(Y[None])
    assert printed == ["Result(traced; x (2,) torch.float64)"]


# In a process of its own, because JAX's threads object to the forks in other tests.
JAX = """
import jax, jax.numpy as jnp, numpy as np, pytest, gpukacz
from gpukacz._arrays import unwrap
jax.config.update("jax_num_cpu_devices", 3)
A, b, x = map(jnp.asarray, gpukacz.problems.gaussian(30, 4, batch=3, dtype="f"))
close = lambda u, v: np.testing.assert_allclose(u, v, atol=1e-4, equal_nan=False)
assert unwrap("A", A).ctypes.data == A.unsafe_buffer_pointer()
for result in (gpukacz.solve(A, b, history=True), gpukacz.lstsq(A, b, bounds=(-9, 9))):
    assert isinstance(result.x, jax.Array) and isinstance(result.steps, jax.Array)
    close(jax.tree.map(lambda v: v, result).x, x)
with pytest.raises(TypeError, match="jax_enable_x64"):
    gpukacz.solve(A, np.asarray(b, float))

fit = lambda A, b: gpukacz.lstsq(A, b, on_failure="ignore", uncertainty="stderr")
result = jax.jit(fit)(A, b.at[1, 0].set(jnp.nan))
assert result.status.tolist() == [0, 4, 0] and result.stderr.shape == (3, 4)
close(jax.vmap(fit)(A, b).x, x)
close(jax.jit(jax.vmap(fit, (0, None)))(A, b).x[jnp.arange(3), jnp.arange(3)], x)

noisy = b[0] + jnp.arange(30) / 30
ours, theirs = (lambda A, b: fit(A, b).x), (lambda A, b: jnp.linalg.pinv(A) @ b)
for k in (0, 1):
    close(jax.jit(jax.jacrev(ours, k))(A[0], noisy), jax.jacrev(theirs, k)(A[0], noisy))
    close(jax.jit(jax.jacfwd(ours, k))(A[0], noisy), jax.jacrev(theirs, k)(A[0], noisy))
close(jax.vmap(jax.grad(lambda A, b: ours(A, b)[0], 1))(A, b), jnp.linalg.pinv(A)[:, 0])
close(jax.vmap(jax.jacfwd(ours, 1))(A, b), jnp.linalg.pinv(A))
close(jax.jacfwd(ours, 1)(A[0], b)[1, :, 1], jnp.linalg.pinv(A[0]))
Z = A[0] + 1j * A[1]
close(*(jax.grad(lambda Z: f(Z, noisy).imag.sum())(Z) for f in (ours, theirs)))
damped = lambda L: gpukacz.lstsq(A[0], noisy, damp=2, penalty=L).x
closed = lambda L: jnp.linalg.solve(A[0].T @ A[0] + 4 * jnp.diag(L**2), A[0].T @ noisy)
close(jax.jacrev(damped)(jnp.ones(4)), jax.jacrev(closed)(jnp.ones(4)))
close(jax.jacfwd(damped)(jnp.ones(4)), jax.jacrev(closed)(jnp.ones(4)))
close(*(jax.jvp(lambda Z: f(Z, noisy), (Z,), (Z**2,))[1] for f in (ours, theirs)))
robust = jax.jit(lambda b: gpukacz.lstsq(A[0], b, loss="huber"))(noisy)
close(robust.weights, gpukacz.lstsq(A[0], noisy, loss="huber").weights)

masked = np.ma.MaskedArray(np.asarray(noisy), np.arange(30) < 5)
close(jax.jit(lambda A: ours(A, masked))(A[0]), theirs(A[0, 5:], noisy[5:]))
expected = jax.grad(lambda A: theirs(A[5:], noisy[5:])[0])(A[0])
close(jax.grad(lambda A: ours(A, masked)[0])(A[0]), expected)
changing = np.array(A[0])
pull = jax.vjp(lambda b: ours(changing, b), noisy)[1]
changing *= 2
close(pull(jnp.eye(4)[0])[0], jnp.linalg.pinv(A[0])[0])
printed = []
jax.jit(lambda b: printed.append(repr(fit(A[0], b))))(noisy)
assert printed == ["Result(traced; x (4,) float32)"]
sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "k"), jax.P("k"))
close(gpukacz.lstsq(A, jax.device_put(b, sharding)).x, x)

stalls = lambda b: gpukacz.solve(A[0], b, on_failure="ignore").x.sum()
assert jnp.isnan(jax.grad(stalls)(noisy)).all()
assert jnp.isnan(jax.grad(lambda b: fit(A[0], b).residual)(noisy)).all()
"""


@pytest.mark.slow
def test_jax(cpu):
    subprocess.run([sys.executable, "-c", JAX], check=True)
