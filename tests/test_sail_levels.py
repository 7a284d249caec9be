"""sail with an exposure of three or more levels, judged from its public output."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import null_space
from scipy.special import expit
from scipy.stats import binom

from vanish_lib import SailClassifier, SailRegressor, load

PATH = dict(criterion=None, n_lambdas=16, lambda_min_ratio=0.02)
KINDS = pytest.mark.parametrize("kind", [SailRegressor, SailClassifier])
HEREDITIES = pytest.mark.parametrize("heredity", ["strong", "weak"])
FITS = pytest.mark.parametrize(
    "settings",
    [
        {},
        dict(n_basis=4, cv=2, n_lambdas=20),
        dict(heredity="weak", adaptive=True, n_basis=4, cv=2, n_lambdas=20),
    ],
    ids=["smooth", "strong", "weak adaptive"],
)


def signal(X, shift=2.0):
    """Arm 1 is shifted. Arm 2 is not, but it triples the curve of x1."""
    stretch = np.where(X.arm == "a2", 3, 1)
    return shift * (X.arm == "a1") + 1.5 * stretch * np.cos(np.pi * X.x1) + 3 * X.x2


def trial(kind=SailRegressor, n=300, p=5, arms=3, shift=2.0, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(size=(n, p + 1))).add_prefix("x").rename(columns={"x0": "arm"})
    share = np.linspace(1, 2, arms)
    X["arm"] = rng.choice([f"a{k}" for k in range(arms)], n, p=share / share.sum())
    y = signal(X, shift).to_numpy() + rng.logistic(size=n) / 2
    return X, y if kind is SailRegressor else 1 * (y > np.median(y))


def coefficients(model, X):
    """Contrasts that are not the library's, the B-splines, and β, each θ and each τ on them."""
    indicators = pd.get_dummies(X.arm).to_numpy(float)
    E = (indicators - indicators.mean(axis=0)) @ null_space(indicators[:1] * 0 + 1) / np.sqrt(2)
    E /= 2 * np.sqrt(E.var(axis=0).sum()) if model.standardize else 1
    effects = model.predict_terms(X)

    def on(Z, label):
        Z, f = Z - Z.mean(axis=0), np.asarray(effects.get(label, np.zeros(len(X))))
        c = np.linalg.lstsq(Z, f)[0]
        assert np.allclose(Z @ c, f, atol=1e-8)
        return c

    psi, theta, tau = {}, {}, {}
    for name in X.columns[1:]:
        x = X[[name]].to_numpy()
        B = binom.pmf(np.arange(1, 6), 5, (x - x.min()) / np.ptp(x))
        psi[name] = B - B.mean(axis=0)
        products = (E[:, :, None] * psi[name][:, None]).reshape(len(X), -1)
        theta[name], tau[name] = on(B, name), on(products, f"arm:{name}").reshape(-1, 5)
    return E, psi, on(E, "arm"), theta, tau


def violation(model, X, y, factor=None):
    """How fast the objective falls in the best direction of any block.

    Only the model is written down. Its derivatives come from an imaginary step, which is exact.
    """
    E, psi, beta, theta, tau = coefficients(model, X)
    eta = model.intercept_ + model.predict_terms(X).sum(axis=1).to_numpy()
    regressor, strong = isinstance(model, SailRegressor), model.heredity == "strong"
    r = (y - (eta if regressor else expit(eta))) / len(y)
    s = (y.std() if regressor else 2) / 6
    markup = (s**2 if strong else 2 * s) if model.standardize else 1

    def borrowed(B, theta):
        return B * theta if strong else B + theta

    def term(name, B, theta, gamma):
        return psi[name] @ theta + (E @ gamma) * (psi[name] @ borrowed(B, theta))

    def slope(f, z):
        return np.array([-r @ f(z + 1e-30j * step).imag / 1e-30 for step in np.eye(len(z))])

    def fall(g, z, label, rise=0.0):
        share = model.alpha * markup if ":" in label else 1 - model.alpha
        t, size = model.lambda_ * share * (factor or {}).get(label, 1) + rise, np.linalg.norm(z)
        return np.linalg.norm(g + t * z / size) if size else np.linalg.norm(g) - t

    B, worst = np.linalg.norm(beta), [abs(r.sum())]

    def check(name, own):
        k = borrowed(B, own)
        gamma = tau[name] @ k / (k @ k or 1)
        assert np.allclose(tau[name], np.outer(gamma, k), atol=1e-7)
        worst.append(fall(slope(lambda z: term(name, B, z, gamma), own), own, name))
        worst.append(fall(slope(lambda z: term(name, B, own, z), gamma), gamma, f"arm:{name}"))
        return slope(lambda z: term(name, z, own, gamma), np.array([B]))[0]

    in_B = sum(check(name, own) for name, own in theta.items())  # acts as a price on ‖β‖
    return max(*worst, fall(slope(lambda z: E @ z, beta), beta, "arm", in_B))


def along(model):
    return [model.at(lam) for lam in model.path_.lambdas]


@KINDS
@HEREDITIES
@pytest.mark.parametrize("n, p, arms, standardize", [(200, 5, 3, False), (50, 30, 5, True)])
def test_the_path_is_stationary_and_hereditary(kind, heredity, n, p, arms, standardize):
    X, y = trial(kind, n, p, arms)
    settings = dict(n_basis=5, scale="minmax", alpha=0.1, standardize=standardize)
    model = kind(heredity=heredity, **settings, **PATH).fit(X, y)
    assert model.interactions_ and model.path_.gaps.max() <= model.tol
    for fit in along(model)[::3]:
        assert violation(fit, X, y) < 1e-6
        for pair in fit.interactions_:
            assert (all if heredity == "strong" else any)(c in fit.main_effects_ for c in pair)


def test_weak_heredity_needs_no_shift():
    X, y = trial(shift=0)
    model = SailRegressor(heredity="weak", standardize=False, **PATH)
    fits = along(model.fit(X, y))
    assert any(fit.interactions_ and "arm" not in fit.main_effects_ for fit in fits)
    assert "arm" in model.main_effects_
    assert max(violation(fit, X, y) for fit in fits) < 1e-6


def test_the_check_sees_an_early_stop():
    X, y = trial()
    assert violation(SailRegressor(tol=0.05, standardize=False, **PATH).fit(X, y), X, y) > 1e-4


@HEREDITIES
def test_free_and_barred_terms(heredity):
    X, y = trial()
    factor = {"arm": 0, "x1": 0, "arm:x1": 0, "arm:x2": np.inf}
    model = SailRegressor(heredity=heredity, standardize=False, penalty_factor=factor, **PATH)
    fits = along(model.fit(X, y))
    assert fits[0].terms_ == [("arm",), ("x1",), ("arm", "x1")]
    assert max(violation(fit, X, y, factor) for fit in fits[::5]) < 1e-6


@HEREDITIES
def test_no_penalty_is_a_regression_in_each_arm(heredity):
    X, y = trial(p=2, arms=4)
    free = {"arm:x1": 0, "arm:x2": 0}
    model = SailRegressor(basis="linear", heredity=heredity, penalty_factor=free, **PATH).fit(X, y)
    for arm, rows in X.groupby("arm"):
        Z = rows.assign(arm=1.0).to_numpy()
        assert np.allclose(model.predict(rows), Z @ np.linalg.lstsq(Z, y[X.arm == arm])[0])


def test_adaptive_is_a_second_fit_with_factors_from_the_first():
    (X, y), (X_val, y_val) = trial(), trial(seed=1)
    settings, held = dict(standardize=False, relax=0, n_lambdas=30), dict(X_val=X_val, y_val=y_val)
    _, _, beta, theta, tau = coefficients(SailRegressor(**settings).fit(X, y, **held), X)
    found = {"arm": beta} | theta | {f"arm:{name}": own for name, own in tau.items()}
    factor = {label: 1 / np.linalg.norm(z) if z.any() else np.inf for label, z in found.items()}
    adaptive = SailRegressor(adaptive=True, **settings).fit(X, y, **held)
    assert adaptive.interactions_ and violation(adaptive, X, y, factor) < 1e-6


@KINDS
@FITS
def test_the_names_and_order_of_the_levels_do_not_matter(kind, settings):
    X, y = trial(kind, n=500, p=3, arms=4)
    names = pd.CategoricalDtype(["z", "unused", "b", "y", "c"], ordered=True)
    other = X.assign(arm=X.arm.map(dict(a0="y", a1="c", a2="z", a3="b")).astype(names))
    one, two = (kind(**settings).fit(table, y) for table in (X, other))
    assert ("arm", "x1") in one.terms_
    pd.testing.assert_frame_equal(one.predict_terms(X), two.predict_terms(other), atol=1e-6)


@HEREDITIES
def test_the_choice_of_contrasts_does_not_matter(heredity):
    X, y = trial(arms=4)
    order = np.argsort(X.arm.to_numpy(str))[::-1]  # the contrasts follow the order of the rows
    model = SailRegressor(heredity=heredity, **PATH)
    assert np.allclose(
        model.fit(X, y).predict(X), model.fit(X.iloc[order], y[order]).predict(X), atol=1e-5
    )


@KINDS
@FITS
def test_a_messy_trial_predicts_draws_and_saves(kind, settings, tmp_path):
    X, y = trial(kind, n=500, p=3)
    X.loc[::41, "arm"], X.loc[7, "arm"] = None, "once"  # which a fold lacks
    X = X[["x1", "arm", "x2", "x3"]]
    model = kind(exposure="arm", **settings).fit(X, y)
    assert ("x1", "arm") in model.terms_
    with pytest.warns(UserWarning, match="arm"):
        new = model.predict_terms(X.assign(arm="new"))
    assert np.allclose(new["x1"].std(), model.predict_terms(X)["x1"].std(), rtol=0.2)
    if kind is SailRegressor:
        assert new["arm"].abs().max() < 0.1 * model.predict_terms(X)["arm"].abs().max()
    else:
        shares = X["arm"].value_counts(normalize=True)
        each = [model.predict_proba(X.assign(arm=arm))[:, 1] for arm in shares.index]
        found = 1 / (1 + np.exp(-new.sum(axis=1) - model.intercept_))
        np.testing.assert_allclose(found, shares @ np.array(each))
    model.save(tmp_path / "model")
    for copy in load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        pd.testing.assert_frame_equal(copy.predict_terms(X), model.predict_terms(X))
    ax = copy.plot_effect("x1")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a0", "a1", "a2", "once"]
    x, drawn = ax.lines[2].get_data()
    terms = model.predict_terms(pd.DataFrame(dict(x1=x, arm="a2", x2=0.5, x3=0.5)))
    assert np.nanmax(np.abs(drawn - terms[["x1", "arm", "x1:arm"]].sum(axis=1))) < 1e-8
    plt.close("all")


@pytest.mark.parametrize("arms", [3, 20])
def test_the_default_recovers_each_arm(arms):
    X, y = trial(n=100 * arms, p=4, arms=arms)
    model = SailRegressor().fit(X, y)
    sizes = model.summary().query("kind == 'interaction'").set_index("term").importance
    assert sizes.drop("arm:x1").sum() < sizes["arm:x1"] / 4
    errors = [np.mean((model.predict(X) - signal(X)) ** 2) / np.var(y - signal(X))]
    for seed in range(1, 20 // arms):  # on 300 rows, one table's error is anything up to 0.12
        A, b = trial(n=100 * arms, p=4, arms=arms, seed=seed)
        errors.append(
            np.mean((SailRegressor().fit(A, b).predict(A) - signal(A)) ** 2) / np.var(b - signal(A))
        )
    assert np.mean(errors) < 0.1
    band, truth = model.effect("arm:x1", at=X), model.predict_terms(X)["arm:x1"]
    assert np.allclose(band.effect, truth) and (band.lower < band.upper).all()
    assert (band.lower[(X.arm == "a2") & (X.x1 < 0.2)] > 0).all()
    assert len(model.plot_effect("x1").get_legend().get_texts()) == min(arms, 7)
    plt.close("all")


@pytest.mark.parametrize("seed", range(3))
def test_one_shifted_level_of_many_is_found(seed):
    assert "arm" in SailRegressor().fit(*trial(n=1800, p=3, arms=60, seed=seed)).main_effects_


def test_the_explorer_offers_every_level():
    explorer = SailRegressor().fit(*trial()).explore()
    assert explorer.controls["exposure"].options == ("a0", "a1", "a2")
    assert "The exposure is a2" in explorer.set(exposure="a2").snapshot().alt


def test_levels_with_no_weight_are_left_out():
    X, y = trial(arms=4)
    kept = (X.arm != "a3").to_numpy()
    model = SailRegressor(**PATH)
    weighted = model.fit(X, y, 1.0 * kept).predict(X[kept])
    assert np.allclose(weighted, model.fit(X[kept], y[kept]).predict(X[kept]), atol=1e-6)
    with pytest.warns(UserWarning, match="'arm' does not vary"):
        assert not model.fit(X, y, 1.0 * (X.arm == "a1")).interactions_


def test_too_many_levels_are_refused():
    with pytest.raises(ValueError, match="'arm' has 101 levels.*Merge"):
        SailRegressor().fit(*trial(n=3000, arms=101))
