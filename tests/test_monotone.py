"""`monotone=` is a guarantee, and the fit under it is the constrained minimum."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from estimators import KINDS, linear_predictor
from scipy.optimize import lsq_linear
from sklearn.base import is_classifier

import vanish_lib as vl
from vanish_lib.posterior import monotone

pytestmark = pytest.mark.filterwarnings("ignore:.*(not seen in training|training range|missing in)")
SIZES = pd.CategoricalDtype(["S", "M", "L", "XL", "XXL"], ordered=True)
SIGNS = {"up": 1, "down": -1, "size": 1}


def table(n, seed=0, noise_columns=0):
    """Effects that break the constraints: alone, in pairs, and at single values."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"up": rng.integers(40, size=n) / 4, "down": rng.normal(size=n)})
    X["z"] = np.where(rng.random(n) < 0.1, np.nan, rng.normal(size=n))
    X["shop"] = np.char.add("s", rng.integers(15, size=n).astype(str))
    X["size"] = pd.Categorical.from_codes(rng.choice([0, 1, 3, 4], n), dtype=SIZES)
    up, shop = X["up"] / 10, X["shop"].str[1:].astype(int) % 3 - 1
    eta = up * (2 + 1.5 * X["z"].fillna(-2) + 2 * shop) + np.sin(12 * up) / 2 + (X["up"] == 5)
    eta += (
        np.sin(3 * X["down"]) / 2 - X["down"] / 2 + np.array([0, 1, 0, 0.4, 1])[X["size"].cat.codes]
    )
    more = pd.DataFrame(rng.normal(size=(n, noise_columns))).add_prefix("n")
    return X.join(more), (eta - eta.mean()) / 1.5, rng


def violations(model, X, n, signs=SIGNS):
    """The number of `n` random pairs of rows, in range and out, that go the wrong way."""
    rng, found = np.random.default_rng(1), 0
    rows = pd.DataFrame({k: X[k].array.take(rng.integers(len(X), size=n)) for k in X})
    for k in ("up", "down", "z"):
        rows[k] += rng.normal(size=n) * rng.choice([0, 0.01, 5], n)
    rows["size"] = pd.Categorical.from_codes(rng.integers(4, size=n), dtype=SIZES)
    rows["shop"] = rows["shop"].mask(rng.random(n) < 0.02, "new").astype("category")
    for k, own in zip(signs, np.array_split(np.arange(n), len(signs))):
        low = rows.iloc[own]
        low = low.mask((rng.random(low.shape) < 0.02) & (low.columns != k))
        if k == "size":
            more = pd.Categorical.from_codes(low[k].cat.codes + 1, dtype=SIZES)
        else:
            more = low[k] + 10 ** rng.uniform(-6, 1, len(low))
        change = linear_predictor(model, low.assign(**{k: more})) - linear_predictor(model, low)
        found += np.sum(~(signs.get(k) * change >= -1e-12))
    return found


RESPONSES = {
    "gaussian": lambda eta, rng: eta + rng.normal(size=len(eta)) / 3,
    "poisson": lambda eta, rng: rng.poisson(np.exp(eta)),
    "negative_binomial": lambda eta, rng: rng.negative_binomial(5, 5 / (5 + np.exp(eta))),
    "gamma": lambda eta, rng: rng.gamma(5, np.exp(eta)),
    "tweedie": lambda eta, rng: rng.poisson(np.exp(eta)) * rng.gamma(9, size=len(eta)),
    "binomial": lambda eta, rng: 1.0 * (rng.logistic(size=len(eta)) < 3 * eta),
    "cox": lambda eta, rng: np.column_stack(
        [rng.exponential(np.exp(-eta)), rng.random(len(eta)) < 0.8]
    ),
    "huber": lambda eta, rng: eta + rng.standard_t(2, len(eta)) / 3,
    "quantile": lambda eta, rng: eta + rng.normal(size=len(eta)) / 3,
}


@pytest.mark.parametrize("family", RESPONSES)
def test_no_violation_in_a_million_pairs(family):
    X, eta, rng = table(1200)
    y = RESPONSES[family](eta, rng)
    model = vl.VanishRegressor(family=family, monotone=SIGNS, verbose=0).fit(X, y)
    assert any("up" in term for term in model.interactions_)
    assert violations(model, X, 10**6) == 0
    if family == "poisson":
        assert np.isclose(model.predict(X).sum(), y.sum(), rtol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_every_estimator_and_every_copy_keeps_it(kind, tmp_path):
    X, eta, rng = table(400)
    y = eta + rng.normal(size=400) / 3
    y = y > 0 if is_classifier(kind()) else y
    options = {"Sail": dict(exposure="up"), "Back": dict(base="spam", max_steps=3)}.get(
        kind.__name__[:4], {}
    )
    assert violations(kind(verbose=0, **options).fit(X, y), X, 6000) > 0
    model = kind(monotone=SIGNS, verbose=0, **options).fit(X, y)
    model.save(tmp_path / "model")
    earlier = map(model.at, model.path_.lambdas[::4])
    for own in model.pruned(), vl.load(tmp_path / "model"), *earlier:
        assert violations(own, X, 6000) == 0
    with pytest.raises(ValueError, match="relax must be 1"):
        model.at(model.lambda_, relax=0)


@pytest.mark.parametrize(
    "n, noise_columns, options, given",
    [
        (6000, 0, {}, {}),
        (80, 120, {}, {}),
        (500, 0, dict(max_order=3), {}),
        (500, 0, dict(fixed=["up", "size", "up:shop"], linear=["z", "down"]), {}),
        (500, 0, dict(criterion=None, lambda_min_ratio=0.05), {}),
        (
            500,
            0,
            dict(cv=2),
            dict(groups=np.arange(500) // 10, sample_weight=np.linspace(1, 2, 500)),
        ),
    ],
)
def test_other_shapes_and_arguments(n, noise_columns, options, given):
    X, eta, rng = table(n, noise_columns=noise_columns)
    y = eta + X.iloc[:, 5:].sum(axis=1) / 8 + rng.normal(size=n) / 3
    model = vl.VanishRegressor(monotone=SIGNS, verbose=0, **options).fit(X, y, **given)
    assert violations(model, X, 9000) == 0
    assert not noise_columns or "(others)" in model.predict_terms(X)


def test_a_rare_response():
    X, eta, rng = table(3000)
    y = rng.logistic(size=3000) < 1.5 * eta - 6
    assert y.mean() < 0.03
    assert violations(vl.VanishClassifier(monotone=SIGNS, verbose=0).fit(X, y), X, 9000) == 0


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_the_objective_is_cvxpys(family, monkeypatch):
    """The conic solver gets every condition, written out from a grid of all combinations."""
    rng, calls, solve = np.random.default_rng(0), [], monotone.constrained_minimum
    X = 1.0 * rng.integers([10, 4, 3], size=(800, 3))
    eta = np.sin(X[:, 0]) / 2 + X[:, 0] / 9 * (X[:, 1] - X[:, 2]) - 0.5
    features = []
    monkeypatch.setattr(
        monotone,
        "functions_on",
        lambda own, X, plain=monotone.functions_on: features.append((own, plain)) or plain(own, X),
    )
    monkeypatch.setattr(
        monotone,
        "constrained_minimum",
        lambda *given: calls.append((given, solve(*given))) or calls[-1][1],
    )
    y = RESPONSES[family](eta, rng)
    vl.VanishRegressor(family=family, monotone={0: 1}, verbose=0).fit(X, y)
    (loss, A, ridge, start, offset, *_), (coef, _) = calls[-1]
    own, functions_on = features[-1]
    assert {(0, 1), (0, 2)} <= set(own.components)
    grid = np.stack(np.meshgrid(range(10), [0, 1, 2, 3, np.nan], [0, 1, 2, np.nan], indexing="ij"))
    F = functions_on(own, grid.reshape(3, -1).T).toarray().T.reshape(10, 20, -1)
    steps, A, offset = np.diff(F, axis=0).reshape(180, -1), A.toarray().T, np.ravel(offset)
    y, w = loss.y[:, 0], loss.w  # rows that are the same have been merged
    tilt = ridge * start - A.T @ (w * (y - loss.mean(offset + A @ start)))
    tilt[0] = 0
    beta = cp.Variable(len(start))
    fit = offset + A @ beta
    partition = dict(gaussian=cp.square(fit) / 2, poisson=cp.exp(fit), binomial=cp.logistic(fit))
    objective = w @ partition[family] - (w * y) @ fit + ridge @ cp.square(beta) / 2 - tilt @ beta
    best = cp.Problem(cp.Minimize(objective), [steps @ beta >= 0]).solve(cp.CLARABEL)
    beta.value = coef
    assert (steps @ start).min() < -0.01 and (steps @ coef).min() >= 0
    assert abs(objective.value - best) < 1e-6


def test_straight_lines_are_least_squares_with_signs():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 3)) + rng.normal(size=(200, 1))
    y = X @ [1, -0.5, 0.3] + rng.normal(size=200)
    model = vl.SpamRegressor(fixed=[0, 1, 2], linear=[0, 1, 2], monotone={1: 1, 2: 1})
    with pytest.warns(UserWarning, match="go against the direction of 'x1'"):
        model.fit(X, y)
    best = lsq_linear(np.c_[np.ones(200), X], y, ([-np.inf, -np.inf, 0, 0], np.inf), "bvls").x
    np.testing.assert_allclose(model.coefficients()["estimate"], best[1:], atol=1e-5)


def test_a_true_constraint_lowers_the_error_and_the_bands_cover():
    errors, covered, x = np.zeros(2), [], np.linspace(0.02, 0.98, 49)
    for seed, shape in enumerate(
        [
            np.sqrt,
            lambda x: x > 0.4,
            lambda x: np.maximum(2 * x - 1, 0),
            lambda x: np.tanh(9 * x - 4),
        ]
        * 3
    ):
        rng = np.random.default_rng(seed)
        X, new = rng.uniform(size=(2, 300, 2))
        y = 2 * shape(X[:, 0]) + X[:, 1] + rng.normal(size=300) / 2
        models = [vl.SpamRegressor(monotone=own).fit(X, y) for own in (None, {0: 1})]
        errors += [
            np.mean((own.predict(new) - 2 * shape(new[:, 0]) - new[:, 1]) ** 2) for own in models
        ]
        band, truth = models[1].effect(0, at=x), 2 * (shape(x) - shape(X[:, 0]).mean())
        covered.append((band["lower"] < truth) & (truth < band["upper"]))
    assert errors[1] < errors[0] and np.mean(covered) > 0.9


@pytest.mark.parametrize(
    "options, message",
    [
        (
            dict(monotone={"shop": 1}),
            "'shop' cannot be in monotone, since it has levels with no order",
        ),
        (
            dict(monotone={"up": 1}, cyclic={"up": 10}),
            "'up' cannot be in monotone, since it is cyclic",
        ),
        (dict(monotone={"up": 1, 0: -1}), "'up' cannot be in monotone, since it is named twice"),
        (dict(monotone={"up": 2}), "direction of 'up'"),
        (dict(monotone={"upp": 1}), "monotone refers to 'upp'"),
        (dict(monotone=["up"]), "monotone must be a dict"),
        (dict(monotone={"up": 1}, exclude=["up"]), "'up', which is in exclude"),
        (dict(monotone={"up": 1}, n_basis=3), "monotone needs a smooth fit"),
        (dict(monotone={"up": 1}, relax=0.5), "Only the refit"),
        (dict(monotone={"up": 1}, max_order=3, fixed=["up:z:down"]), "'up' is in monotone.*triple"),
    ],
)
def test_impossible_requests_are_refused(options, message):
    X, y, _ = table(60)
    with pytest.raises(ValueError, match=message):
        vl.VanishRegressor(**options).fit(X, y)


def test_three_classes_have_no_direction():
    X, y, _ = table(60)
    with pytest.raises(ValueError, match="'up' cannot be in monotone, since 3 classes"):
        vl.VanishClassifier(monotone={"up": 1}).fit(X, np.digitize(y, [-0.5, 0.5]))
