"""SpAM on a basis against a conic solver and scikit-learn."""

import numpy as np
import pytest
from oracle import explicit_blocks, minimum, objective
from sklearn.linear_model import Lasso
from sklearn.preprocessing import StandardScaler

from vanish_lib import SpamClassifier, SpamRegressor
from vanish_lib.simulate import spam_additive
from vanish_lib.terms.scaling import wild_cells


@pytest.mark.parametrize("classes", [0, 2, 3])
@pytest.mark.parametrize("n, p, basis, size", [(90, 6, "poly", 4), (30, 40, "cosine", 3)])
def test_spam_reaches_the_minimum(n, p, basis, size, classes):
    X, y = spam_additive(p, random_state=classes).sample(n)
    if classes:
        y = np.argsort(np.argsort(y)) * classes // n
    model = (SpamClassifier if classes else SpamRegressor)(
        basis=basis,
        n_basis=size,
        scale="minmax",
        criterion=None,
        n_lambdas=8,
        lambda_min_ratio=0.03,
    ).fit(X, y)
    blocks = explicit_blocks(X, basis, size, pairs=[])
    assert model.path_.gaps.max() <= model.tol and not model.interactions_
    for lam in model.path_.lambdas[[1, 7]]:
        best = minimum(blocks, y, lam, heredity=False, classes=bool(classes))
        assert objective(model.at(lam), X, y, heredity=False) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("n, p", [(100, 8), (40, 120)])
def test_linear_spam_is_the_lasso(n, p):
    X, y = spam_additive(p, random_state=1).sample(n)
    X = (X + X[:, -1:]) * np.geomspace(1e-3, 1e3, p)
    Z = StandardScaler().fit_transform(X)
    model = SpamRegressor(basis="linear", lambdas=[1, 0.2], criterion=None, tol=1e-13).fit(X, y)
    for lam in 1, 0.2:
        lasso = Lasso(alpha=lam, tol=1e-13, max_iter=100_000).fit(Z, y)
        assert model.at(lam).main_effects_ == [f"x{j}" for j in np.flatnonzero(lasso.coef_)]
        np.testing.assert_allclose(model.at(lam).predict(X), lasso.predict(Z), atol=1e-5)


@pytest.mark.parametrize("smoother", [None, "local_linear"])
def test_cp_estimates_the_noise_with_more_columns_than_rows(smoother):
    X, y = spam_additive(300, random_state=2).sample(200)
    model = SpamRegressor(criterion="cp", smoother=smoother, n_lambdas=40).fit(X, y)
    dof = model.path_.dof[model.path_.lambdas == model.lambda_][0]
    optimism = model.cv_results_["error"].min() - np.mean((y - model.predict(X)) ** 2)
    assert 0.7 < optimism * len(y) / (2 * dof) < 1.6  # σ² is 1, and smoothing adds some bias
    assert model.main_effects_[:4] == ["x0", "x1", "x2", "x3"]


def test_a_factor_for_a_pair_is_refused():
    with pytest.raises(ValueError, match="not a candidate"):
        SpamRegressor(penalty_factor={"x0:x1": 1}).fit(*spam_additive(4, random_state=0).sample())


@pytest.mark.parametrize("n", [19, 20, 45, 300])
def test_wild_cells_agree_with_their_definition(n):
    rng = np.random.default_rng(n)
    X = rng.normal(size=(n, 400))
    for j in range(400):  # slips of all sizes, among the first rows or not
        rows = rng.choice(n // rng.choice([1, 4]), rng.integers(3), replace=False)
        X[rows, j] = rng.choice([-1, 1]) * 10 ** rng.uniform(1, 2.5, len(rows))
    X[:, ::5] = np.where(rng.uniform(size=(n, 80)) < 0.2, np.nan, X[:, ::5])

    def has_a_gap(x):
        x = np.sort(x[~np.isnan(x)])
        few = len(x) // 20
        return any(x[-i] - x[-i - 1] > 10 * (x[-i - 1] - x[few]) for i in range(1, few + 1))

    expected = [j for j, x in enumerate(X.T) if has_a_gap(x) or has_a_gap(-x)]
    assert list(wild_cells(X, list(range(400)))) == expected
    assert (len(expected) > 50) == (n >= 20)
