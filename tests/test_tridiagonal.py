"""The accelerators' kernels, run on the CPU, against dense algebra and against the CPU's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from deals import deal, valued

from diffcb.jobs.benchmark import workloads
from diffcb.numerics.contact import smooth_solver
from diffcb.numerics.tridiagonal import Operator, solver
from diffcb.runtime.workload import Workload, workload_of


def system(rows, stiffness):
    random = np.random.default_rng(rows)
    lower, upper, decay = random.uniform(0.1, 1, (3, rows, 3)) * np.array([stiffness, stiffness, 0.01])[:, None, None]
    lower[0] = upper[-1] = 0
    return Operator(lower, upper, decay), random.uniform(80, 120, (rows, 3))


@pytest.mark.parametrize(("rows", "dtype", "tolerance"), [(2, float, 1e-12), (33, float, 1e-12), (64, "f4", 1e-4)])
def test_recursive_doubling_solves_stiff_systems(rows, dtype, tolerance, monkeypatch):
    monkeypatch.setenv("DIFFCB_KERNELS", "parallel")
    operator, rhs = system(rows, 300)
    found = jax.jit(lambda operator, rhs: solver(operator, rhs.shape)(rhs, None))(
        *jax.tree.map(lambda array: array.astype(dtype), (operator, rhs))
    )
    for column in range(3):
        lower, upper, diagonal = (part[:, column] for part in (operator.lower, operator.upper, operator.diagonal))
        matrix = np.diag(diagonal) - np.diag(lower[1:], -1) - np.diag(upper[:-1], 1)
        assert found[:, column] == pytest.approx(np.linalg.solve(matrix, rhs[:, column]), rel=tolerance)


def test_both_kernels_meet_the_same_bounds_and_have_the_same_gradients(monkeypatch):
    operator, rhs = system(13, 0.5)
    bounds = np.linspace(90, 104, 13)[:, None] + 0 * rhs, np.linspace(112, 100, 13)[:, None] + 0 * rhs  # They cross.

    def results(kernels):
        def total(operator, rhs, bounds):
            solution = solver(operator, rhs.shape, both_ends=True)(rhs, bounds)
            return jnp.sum(solution**2), solution

        monkeypatch.setenv("DIFFCB_KERNELS", kernels)
        jax.clear_caches()
        return jax.tree.leaves(jax.jit(jax.grad(total, (0, 1, 2), has_aux=True))(operator, rhs, bounds))

    for found, expected in zip(results("parallel"), results("sequential"), strict=True):
        assert np.any(expected)
        assert np.asarray(found) == pytest.approx(np.asarray(expected), rel=1e-10, abs=1e-9)


def test_a_solution_that_is_bound_at_both_ends_moves_with_its_floor_as_dense_algebra_says():
    place = np.arange(15)
    operator, floor = Operator(2.0 * (place > 0), 2.0 * (place < 14), np.zeros(15)), 50 + (place - 7.0) ** 2

    def solution(move):
        return solver(operator, (15,), both_ends=True)(np.maximum(floor - 9, 70), (floor + move, 1e3))

    values, found = map(np.asarray, jax.jit(lambda at: jax.jvp(solution, (at,), (1.0,)))(0.0))
    is_bound = values == floor
    assert is_bound[[0, 7, 14]].tolist() == [True, False, True]
    matrix = np.diag(operator.diagonal) - 2 * np.eye(15, k=1) - 2 * np.eye(15, k=-1)
    assert found == pytest.approx(np.linalg.solve(np.where(is_bound[:, None], np.eye(15), matrix), is_bound))


@pytest.mark.parametrize("kernels", ["sequential", "parallel"])
def test_a_smooth_contact_has_the_derivatives_that_bumps_give(kernels, monkeypatch):
    monkeypatch.setenv("DIFFCB_KERNELS", kernels)
    jax.clear_caches()
    place = np.arange(13)[:, None]
    operator, shares = Operator(2.0 * (place > 0), 2.0 * (place < 12), np.zeros(3)), 70 + 5 * place + np.arange(3.0)

    def total(move):
        solve = smooth_solver(operator.times(1 + move), shares.shape, 0.5 + move)
        return solve(np.maximum(shares - 2, 100) + move, (shares - move, 1e3)).sum()

    both = jax.jit(lambda at: jax.jvp(jax.value_and_grad(total), (at,), (1.0,)))
    (down, _), (up, _), (_, found) = (np.array(both(at)) for at in (-1e-5, 1e-5, 0.0))
    assert found == pytest.approx((up - down) / 2e-5, rel=1e-5)


@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-9), ("float32", 2e-3)])
def test_the_parallel_kernels_give_the_same_prices_and_greeks(precision, tolerance, monkeypatch):
    terms = {"calls": [{"start": 2, "price": 100, "trigger": 1.3}], "puts": [{"date": 3, "price": 100}]}
    book = [deal(bond=terms, market={"spot": spot}) for spot in (40, 80, 100, 125, 160)]
    expected = valued(book)
    monkeypatch.setenv("DIFFCB_KERNELS", "parallel")
    found = valued(book, precision=precision)
    assert not found["dirty_price"].equals(expected["dirty_price"])
    for name in ("dirty_price", "delta", "gamma", "vega", "rho", "credit01", "theta"):
        # Theta is a difference of two prices, so its rounding goes with their size and not its own.
        scale = {"dirty_price": 1, "theta": 0.2}.get(name) or 5 * expected[name].abs().max()
        assert found[name].to_numpy() == pytest.approx(expected[name].to_numpy(), abs=tolerance * scale), name


def test_the_platform_that_is_lowered_for_picks_the_kernel():
    operator, rhs = system(33, 1)
    thrice = jax.jit(lambda v: jax.lax.fori_loop(0, 3, lambda _, v: solver(operator, rhs.shape)(v, None), v)).trace(rhs)
    cpu, cuda = (workload_of(thrice.lower(lowering_platforms=(platform,))) for platform in ("cpu", "cuda"))
    assert (cpu.iterations, cuda.iterations) == (3 * 3 * 33, 3)


def test_a_workload_counts_elements_and_admits_to_loops_of_unknown_length():
    def halved(v):
        return jax.lax.while_loop(lambda v: v[0] > 1, lambda v: v / 2, jnp.sin(v))

    assert workload_of(jax.jit(halved).lower(np.ones(10))) == Workload(iterations=1, elements=20, open_loops=1)


def test_a_gpu_waits_for_few_iterations_of_a_desk_block_with_greeks():
    ((_, _, load),) = workloads(["lattice"])
    assert load.iterations <= 2000
    assert not load.open_loops
