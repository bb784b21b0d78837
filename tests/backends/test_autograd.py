"""PyTorch's derivatives of the estimate, against closed forms."""

import math
import warnings

import pytest

import batchquad as bq

pytestmark = pytest.mark.filterwarnings("error")
torch = pytest.importorskip("torch")
INF, E = math.inf, math.e


def leaf(value, dtype=torch.float64):
    return torch.tensor(value, dtype=dtype, requires_grad=True)


def assert_gradients(loss, tensors, truths, rtol=1e-7):
    for found, truth in zip(torch.autograd.grad(loss, tensors), truths, strict=True):
        truth = torch.as_tensor(truth, dtype=found.dtype)
        torch.testing.assert_close(found, truth, rtol=rtol, atol=1e-12)


def growth(x, p):
    return torch.exp(p * x)


@pytest.mark.parametrize(
    ("f", "at", "truths"),
    [
        (lambda x, c: c / (1 + x**2), (0.0, INF, -1.0), (1, 0, math.pi / 2)),
        (lambda x, p: x**p, (0.0, 4.0, -0.5), (-INF, 0.5, 4 * math.log(4) - 8)),
        (growth, (-INF, 1.5, 2.0), (0, E**3, E**3 / 2)),
        (lambda x, p: p * torch.cos(50 * x), (0.0, 1.0, 0.0), (0, 0, math.sin(50) / 50)),
        (growth, (1.0, 1.0, 1.0), (-E, E, 0)),
        (growth, (1.0, 0.0, 1.0), (-E, 1, -1)),
        (lambda x, p: torch.sin(p * x) / x, (0.0, 1.0, 2.0), (-2, math.sin(2), math.sin(2) / 2)),
    ],
)
def test_limits_and_arguments(f, at, truths):
    a, b, p = tensors = tuple(map(leaf, at))
    assert_gradients(bq.enclose(f, a, b, (p,)).estimate, tensors, truths)


@pytest.mark.parametrize("options", [{}, {"pair": bq.gauss_lobatto(order=16)}])
def test_broadcasting_and_array_values(options):
    p, b = leaf([[1.0], [2.0]]), leaf([1.0, 2.0, 3.0])
    found = bq.enclose(lambda x, p: [p * x, p**2], 0, b, (p,), **options)
    assert [field.requires_grad for field in found] == [True] + [False] * 6
    truth = torch.stack([p * b**2 / 2, p**2 * b], dim=-1)
    weights = torch.arange(12.0).reshape(2, 3, 2)
    truths = torch.autograd.grad((weights * truth).sum(), (p, b))
    assert_gradients((weights * found.estimate).sum(), (p, b), truths)


def test_complex_values_and_arguments():
    z, b = leaf(1 + 2j, torch.complex128), leaf(1.0)
    truths = torch.autograd.grad((torch.expm1(z * b) / z * (2 + 1j)).real, (z, b))
    assert_gradients((bq.enclose(growth, 0, b, (z,)).estimate * (2 + 1j)).real, (z, b), truths)


def test_a_break_point_moves_a_jump():
    def step(x, c):
        return torch.where(x > c, 1.0, 0.0)

    c = leaf([0.4, 0.4, 2.0])
    a, b = torch.tensor([0.0, 1, 0]), torch.tensor([1.0, 0, 1])
    assert_gradients(bq.enclose(step, a, b, (c,), points=[c, c]).estimate.sum(), [c], [[-1, 1, 0]])
    with pytest.warns(bq.IntegrationWarning, match="misses the jump"):
        bq.enclose(step, 0, 1, (c[0],), rtol=1e-3).estimate.backward()


def test_closed_over_tensors_count_once():
    w = leaf([1.0, 2.0])
    v = 3 * w
    found = bq.enclose(lambda x: (w * v * x).sum(), 0, torch.tensor([1.0, 2.0]).double())
    assert_gradients(found.estimate.sum(), (w, v), (15 * w.detach(), 2.5 * w.detach()))


def test_a_network():
    torch.manual_seed(0)
    net = torch.nn.Sequential(
        torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1)
    ).double()
    (w, c, v, d) = weights = tuple(net.parameters())
    areas = (torch.cosh(w[:, 0] + c).log() - torch.cosh(c).log()) / w[:, 0]
    truths = torch.autograd.grad((v @ areas + d).sum(), weights)
    found = bq.enclose(lambda x: net(x[None])[0], 0, 1, backend="torch")
    assert_gradients(found.estimate, weights, truths)


def test_second_derivatives():
    def closed_form(b, p, w):
        return w**2 * torch.expm1(p * b) / p

    def integral(b, p, w):
        return bq.enclose(lambda x, p: w**2 * growth(x, p), 0, b, (p,)).estimate

    at = leaf(1.5), leaf(0.7), leaf(2.0)
    found, truth = (torch.autograd.functional.hessian(g, at) for g in (integral, closed_form))
    torch.testing.assert_close(found, truth, rtol=1e-7, atol=0)


@pytest.mark.slow
def test_nested_integrals():
    p, w = leaf(2.0), leaf(3.0)

    def inner(x, p):
        return bq.enclose(lambda y, p: w * p**2 * y, 0, x, (p,)).estimate

    assert_gradients(bq.enclose(inner, 0, 1, (p,)).estimate, (p, w), (2, 2 / 3))


def test_torch_func_grad():
    def integral(p, w):
        return bq.enclose(lambda x, p: w * growth(x, p), 0, 1, (p,)).estimate

    found = torch.func.grad(integral, (0, 1))(torch.tensor(1.0), torch.tensor(2.0))
    assert [value.item() for value in found] == pytest.approx([2, E - 1], rel=1e-4)


def test_an_ignored_failure_adds_no_nan():
    p, w = leaf([1.0, math.nan]), leaf(1.0)
    found = bq.enclose(lambda x, p: w * growth(x, p), 0, w, (p,))
    assert_gradients(found.estimate[0], (p, w), ([1, 0], 2 * E - 1))


def test_a_derivative_that_misses_its_tolerance_warns():
    p = leaf(0.0)
    found = bq.enclose(lambda x, p: 1 + p * torch.cos(900 * x), 0, 1, (p,), max_evals=100)
    with pytest.warns(bq.IntegrationWarning, match="BUDGET_SPENT"):
        found.estimate.backward()


def test_f_is_as_it_was_in_the_forward_pass():
    p, total, held = leaf(1.0), 0, {"k": 1.0}
    for k in (1, 2):
        total = total + bq.enclose(lambda x, p: p * x**k, 0, 1, (p,)).estimate  # noqa: B023
    assert_gradients(total, [p], [1 / 2 + 1 / 3])
    found = bq.enclose(lambda x, p: held["k"] * p, 0, 1, (p,))
    held["k"] = 2.0
    with pytest.raises(RuntimeError, match="other values in the backward pass"):
        found.estimate.backward()


def test_a_tensor_that_cannot_be_followed_is_refused():
    class Double(torch.autograd.Function):
        forward = staticmethod(lambda value: 2 * value)
        setup_context = staticmethod(lambda *_: None)
        backward = staticmethod(lambda _, gradient: 2 * gradient)
        generate_vmap_rule = True

    w = leaf(1.0)
    with pytest.raises(TypeError, match=r"clone\(\)"):
        bq.enclose(lambda x: Double.apply(w) * x, 0, 1, backend="torch")
    found = bq.enclose(lambda x: Double.apply(w.clone()) * x, 0, 1, backend="torch")
    assert_gradients(found.estimate, [w], [1])


def test_forward_mode_is_refused():
    warnings.filterwarnings("ignore", ".*torch.jit.script")  # PyTorch's own, on its first jvp.
    one = torch.tensor(1.0)
    with pytest.raises(NotImplementedError, match="forward-mode"):
        torch.func.jvp(lambda p: bq.enclose(growth, 0, 1, (p,)).estimate, (one,), (one,))


def test_refinement_leaves_no_graph():
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t.numel()), lambda t: t):
        bq.enclose(lambda x, p: torch.cos(p * x), 0, 1, (leaf([60.0] * 100),))
    assert 100 <= sum(saved) < 200
