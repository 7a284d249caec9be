"""Huber's loss resists wild values, and a quantile has its share below it."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from estimators import KINDS
from scipy.stats import norm
from sklearn.base import is_regressor
from sklearn.metrics import r2_score

import vanish_lib as vl
from vanish_lib.families.clipped import Clipped, Window
from vanish_lib.path.exact import ExactSolver
from vanish_lib.path.penalty import Penalty
from vanish_lib.terms.bases import Basis
from vanish_lib.terms.blocks import Design


def table(n, p=6, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, p))
    return X, X[:, 0] + (1 + 2 * X[:, 0]) * np.sin(3 * X[:, 1]), rng


@pytest.mark.parametrize(
    "n, p, noise, wild, unit",
    [
        (500, 6, 0.5, 30, 1),
        (500, 6, 0.5, 1e30, 1e-9),
        (2000, 6, 0.01, 1e3, 1e9),
        (150, 200, 0.3, 99, 1),
    ],
)
def test_huber_resists_wild_values(n, p, noise, wild, unit):
    (X, truth, rng), (new, expected, _) = table(n, p), table(2000, p, seed=1)
    y = truth + noise * rng.normal(size=n)
    y[: n // 50] += wild
    model = vl.VanishRegressor(family="huber", verbose=0).fit(X, unit * y)
    assert r2_score(expected, model.predict(new) / unit) > 0.95
    assert model.terms_ == [("x0",), ("x1",), ("x0", "x1")] and model.path_.gaps.max() <= 1e-7


@pytest.mark.parametrize(
    "options", [{}, dict(smooth=False, cv=2, n_lambdas=20)], ids=["default", "papers"]
)
@pytest.mark.parametrize("kind", [kind for kind in KINDS if is_regressor(kind())])
def test_every_regressor_takes_both(kind, options, tmp_path):
    (X, truth, rng), (new, expected, _) = table(400, 3), table(2000, 3, seed=1)
    if "Spam" in kind.__name__:
        truth, expected = (own[:, 0] + np.sin(3 * own[:, 1]) for own in (X, new))
    y = 1000 * (truth + rng.normal(size=400) / 4 + 50 * (np.arange(400) < 8))
    options = options | (dict(base="spam", max_steps=2) if "Back" in kind.__name__ else {})
    for family, shift in (
        (dict(family="huber"), 0),
        (dict(family="quantile", quantile=0.2), norm.ppf(0.2) / 4),
    ):
        model = kind(verbose=0, **family, **options).fit(X, y)
        assert r2_score(expected + shift, model.predict(new) / 1000) > 0.95
        model.save(tmp_path / "model")
        assert vl.load(tmp_path / "model").score(X, y) == model.score(X, y)


@pytest.mark.parametrize("window", [Window(-0.5, 0.5, 0, 0.7), Window(-0.1, 0.4, 0.15, 0.3)])
def test_the_path_is_the_conic_solvers(window):
    X, truth, rng = table(120, 3)
    y, w = truth + rng.standard_t(2, 120) / 3, np.full(120, 1 / 120)
    design = Design(X, w, "minmax", [Basis("poly", 3)] * 3, [Basis("poly", 1)] * 3)
    loss = Clipped(y[:, None], w, window=window, spread=1.0)
    solver = ExactSolver(design, loss, Penalty(3, heredity=False), np.empty((0, 2), dtype=int))
    lam = solver.lambda_max() / 20
    (step,) = solver.solve(np.array([lam]))
    A, rows = solver.blocks.A, [solver.blocks.span((j,)) for j in range(3)]
    beta = cp.Variable(len(A))
    r = y - A.T @ beta
    mean = cp.sum(cp.huber(r, loss.scale) / 2 + window.shift * r) / 120 / window.inside
    objective = mean + lam * sum(cp.norm(beta[own]) for own in rows)
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    beta.value = step.coef[:, 0]
    assert step.converged and abs(objective.value - best) < 1e-6


@pytest.mark.parametrize("share", [0.05, 0.5, 0.9])
def test_a_quantile_covers_its_share_of_new_rows(share):
    covered = []
    for seed in range(3):
        X, truth, rng = table(21_000, 4, seed)
        y = truth + (1.2 + X[:, 2]) * rng.exponential(size=len(X)) / 2
        model = vl.VanishRegressor(family="quantile", quantile=share, verbose=0).fit(
            X[:1000], y[:1000]
        )
        covered.append(np.mean(y[1000:] <= model.predict(X[1000:])))
    assert abs(np.mean(covered) - share) < 0.02 and ("x2" in model.main_effects_ or share < 0.5)


@pytest.mark.parametrize("family", ["huber", "quantile"])
def test_bands_cover_and_noise_is_left_out(family):
    errors, margins, false, x = [], [], 0, np.linspace(-0.9, 0.9, 19)
    for seed in range(12):
        X, _, rng = table(300, 5, seed)
        y = np.sin(3 * X[:, 0]) + rng.standard_t(2, 300) / 2
        model = vl.SpamRegressor(family=family).fit(X, y)
        band = model.effect(0, at=x)
        errors.append(band["effect"] - np.sin(3 * x) + np.sin(3 * X[:, 0]).mean())
        margins.append(band["upper"] - band["effect"])
        false += len(model.terms_) - 1
    assert np.mean(np.abs(errors) < margins) > 0.9 and false <= 2
    assert np.mean(margins) < 1.5 * 1.96 * np.sqrt(np.mean(np.square(errors)))


def test_hubers_intervals_weights_offsets_and_groups():
    X, truth, rng = table(4000, 3)
    offset = 5 * rng.normal(size=4000)
    y = truth + offset + rng.standard_t(2, 4000) / 2
    for given in {}, dict(groups=np.arange(1000) // 5, sample_weight=rng.uniform(0.5, 2, 1000)):
        model = vl.VanishRegressor(family="huber", cv=2 if given else None, verbose=0)
        model.fit(X[:1000], y[:1000], offset=offset[:1000], **given)
        low, high = model.predict_interval(X[1000:], offset=offset[1000:]).T
        assert abs(np.mean((low < y[1000:]) & (y[1000:] < high)) - 0.9) < 0.03
    np.testing.assert_allclose(
        model.residuals(X, y, "response", offset=offset), y - model.predict(X, offset=offset)
    )


@pytest.mark.parametrize("family", ["huber", "quantile"])
def test_a_response_that_is_constant_exact_or_mostly_zero(family):
    X, _, rng = table(400, 3)
    model = vl.SpamRegressor(family=family)
    np.testing.assert_allclose(model.fit(X, np.full(400, 7.0)).predict(X), 7)
    np.testing.assert_allclose(model.fit(X, 3 * X[:, 0]).predict(X), 3 * X[:, 0], atol=0.01)
    rare = (rng.random(400) < 0.05) * rng.exponential(100, 400)
    assert np.abs(model.fit(X, rare).predict(X)).max() < rare.mean()


def test_a_quantiles_diagnostic_is_its_coverage():
    X, truth, rng = table(3000, 3)
    y = truth + rng.exponential(size=3000)
    model = vl.VanishRegressor(family="quantile", quantile=0.8, verbose=0).fit(X, y)
    (ax,) = model.plot_diagnostics(X, y)
    np.testing.assert_allclose(ax.lines[0].get_ydata().astype(float), 0.8, atol=0.08)
    plt.close(ax.figure)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_smoother_takes_any_unit(unit):
    X, _, rng = table(200, 3)
    y = np.sin(3 * X[:, 0]) + rng.standard_t(2, 200) / 4
    model = vl.SpamRegressor(family="huber", smoother="local_linear", cv=2, n_lambdas=10)
    assert r2_score(np.sin(3 * X[:, 0]), model.fit(X, unit * y).predict(X) / unit) > 0.95


def test_refusals():
    X, y, _ = table(50)
    with pytest.raises(ValueError, match="quantile has no effect with family='gaussian'"):
        vl.SpamRegressor(quantile=0.9).fit(X, y)
    with pytest.raises(ValueError, match="quantile must be"):
        vl.SpamRegressor(family="quantile", quantile=90).fit(X, y)
    with pytest.raises(ValueError, match="fit another quantile"):
        vl.SpamRegressor(family="quantile").fit(X, y).predict_interval(X)
