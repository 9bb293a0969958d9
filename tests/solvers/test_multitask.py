import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ncsd import InputError
from ncsd.solvers.multitask import regress
from tests.solvers.regress_cases import conic_regression, related, ridge

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("method", ["papg", "dagp"])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("shape", [(30, 8, 5), (8, 14, 5), (12, 3, 9)])
def test_agrees_with_a_conic_solver(method, intercept, shape):
    features, targets = related(*shape)
    features = np.column_stack([features, features[:, 0]]) + 1  # dependent, and off centre
    exact, objective = conic_regression(features, targets, 4.0, intercept)
    fit = regress(features, targets, mu=4.0, method=method, intercept=intercept)
    assert (fit.converged, fit.method) == (True, method)
    assert fit.objective == pytest.approx(objective, rel=1e-7)
    assert np.linalg.norm(fit.weights - exact) < 2e-4 * np.linalg.norm(exact)
    assert fit.rank == np.linalg.matrix_rank(fit.weights)


@pytest.mark.parametrize("intercept", [False, True])
def test_missing_targets_add_nothing_to_the_loss(intercept):
    features, targets = related(25, 6, 5)
    targets[np.random.default_rng(0).random(targets.shape) < 0.3] = np.nan
    fit = regress(features, targets + 3, mu=2.0, intercept=intercept)
    exact, objective = conic_regression(features, targets + 3, 2.0, intercept)
    assert fit.converged
    assert fit.weights == pytest.approx(exact, abs=1e-4)
    loss = np.nansum((fit.predict(features) - targets - 3) ** 2) / 2
    assert loss + 2 * np.linalg.norm(fit.weights, "nuc") == pytest.approx(objective, rel=1e-7)


@given(st.integers(0, 10**6), st.sampled_from(["papg", "dagp"]), st.integers(1, 30))
def test_the_gap_bounds_the_true_excess_wherever_a_run_stops(seed, method, limit):
    rng = np.random.default_rng(seed)
    features, targets = related(*rng.integers(1, 9, 3), seed=seed)
    mu = rng.lognormal(0, 2)
    fit, best = (
        regress(features, targets, mu=mu, method=method, max_iterations=n) for n in (limit, 9_999)
    )
    loss = np.sum((features @ fit.weights - targets) ** 2) / 2
    assert fit.objective == pytest.approx(loss + mu * np.linalg.norm(fit.weights, "nuc"))
    assert fit.objective <= best.objective * (1 + fit.gap + 1e-9)
    assert fit.converged == (fit.gap <= 1e-8)


@pytest.mark.parametrize(("mu", "better", "worse"), [(30, "papg", "dagp"), (1e-4, "dagp", "papg")])
def test_auto_takes_the_method_that_conditioning_favours(mu, better, worse):
    features, targets = related(40, 20, 6)
    features *= np.logspace(0, -3, 20)
    fit = regress(features, targets, mu=mu)
    assert (fit.method, fit.converged) == (better, True)
    limit = 3 * fit.iterations
    assert not regress(features, targets, mu=mu, method=worse, max_iterations=limit).converged


@pytest.mark.parametrize("level", [0, 300])
def test_cross_validation_beats_ridge_on_related_targets(level):
    features, targets = related(260, 30, 40, noise=3)
    features[:, 0] += level  # one direction that dwarfs the rest
    targets += level
    a, b, new, truth = features[:60], targets[:60], features[60:], targets[60:]
    fit = regress(a, b)
    ours, baseline = (np.mean((p - truth) ** 2) for p in (fit.predict(new), ridge(a, b, new)))
    assert ours < 0.9 * baseline
    assert fit.validation[:, 1].min() == pytest.approx(np.sqrt(ours), rel=0.2)


def test_units_do_not_matter():
    features, targets = related(30, 6, 4)
    plain, scaled = regress(features, targets), regress(features * 1e9, targets * 1e-12)
    assert scaled.weights * 1e21 == pytest.approx(plain.weights)
    assert scaled.mu == pytest.approx(plain.mu * 1e-3)


@pytest.mark.parametrize("mu", [None, 1.0])
def test_nothing_to_learn_gives_the_means(mu):
    fit = regress(np.full((6, 2), 0.1), np.arange(6.0), mu=mu, intercept=True)
    assert (fit.rank, fit.converged) == (0, True)
    assert fit.predict([[5, 5]]) == pytest.approx(2.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"targets": np.ones((3, 1))}, "same rows"),
        ({"features": [[1.0], [np.nan]]}, r"features\[1, 0\] is nan"),
        ({"targets": [np.nan, np.nan]}, "has no value"),
        ({"targets": [1, np.nan], "method": "dagp"}, "use papg"),
        ({"mu": 0}, "above 0"),
        ({"mu": None}, "too few to cross-validate"),
        ({"method": "magic"}, "one of"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        regress(**({"features": [[1.0], [2.0]], "targets": [1.0, 2.0], "mu": 1.0} | change))


def test_standardising_makes_units_irrelevant():
    features, targets = related(60, 6, 4)
    targets[::3, 1], features[:, 5] = np.nan, 0.1
    across, up = 10.0 ** np.arange(-3, 3), np.array([1e-3, 1, 1e4, 7])
    plain = regress(features, targets, standardise=True)
    scaled = regress(features * across + 50, targets * up - 9, standardise=True)
    expected = plain.predict(features)
    assert (scaled.predict(features * across + 50) + 9) / up == pytest.approx(expected, abs=1e-3)
    assert scaled.r_squared == pytest.approx(plain.r_squared, abs=1e-3)


@pytest.mark.parametrize("mu", [None, 0.01])
def test_r_squared_is_that_of_new_rows(mu):
    features, targets = related(4000, 40, 3, noise=3.0)
    targets[:, 2] = np.random.default_rng(1).normal(size=4000)
    fit = regress(features[:400], targets[:400], mu=mu, intercept=True, score=True)
    misses = np.mean((fit.predict(features[400:]) - targets[400:]) ** 2, axis=0)
    assert fit.r_squared == pytest.approx(1 - misses / targets.var(axis=0), abs=0.1)
    assert fit.r_squared[2] < 0  # on the fitted rows, even noise seems explained
