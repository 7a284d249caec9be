"""Fixed terms, contrasts and tests, against statsmodels and against simulation."""

import pickle
import warnings
from pathlib import Path

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.base import clone

import vanish_lib
from vanish_lib import (
    BacktrackingRegressor,
    SailRegressor,
    SpamClassifier,
    SpamRegressor,
    SpinRegressor,
    VanishClassifier,
    VanishRegressor,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NUMBERS = ["age", "dose"]
STRAIGHT = dict(fixed=["arm", *NUMBERS], linear=NUMBERS)
DRUG = {"arm": "b"}, {"arm": "a"}


def trial(n=400, seed=0):
    """A table, its textbook design without the intercept, a linear predictor, and the generator."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"arm": rng.choice(list("abc"), n), "age": rng.normal(60, 10, n)})
    X["dose"] = rng.lognormal(size=n) + 0.02 * X["age"]
    D = np.column_stack([X["arm"] == "b", X["arm"] == "c", X[NUMBERS]]).astype(float)
    return X, D, (D - D.mean(axis=0)) @ [0.4, -0.3, 0.03, -0.1], rng


def agrees(table, estimates, errors):
    np.testing.assert_allclose(table["estimate"], estimates, rtol=1e-3, atol=1e-3 * min(errors))
    np.testing.assert_allclose(table["se"], errors, rtol=1e-3)


LOG = sm.families.links.Log()
GLMS = {
    "gaussian": (sm.families.Gaussian(), lambda eta, rng: eta + rng.normal(size=len(eta))),
    "poisson": (sm.families.Poisson(), lambda eta, rng: rng.poisson(np.exp(eta))),
    "gamma": (sm.families.Gamma(LOG), lambda eta, rng: rng.gamma(3, np.exp(eta) / 3)),
    "tweedie": (
        sm.families.Tweedie(LOG, 1.5),
        lambda eta, rng: rng.gamma(rng.poisson(np.exp(eta / 2)), np.exp(eta / 2)),
    ),
    "binomial": (sm.families.Binomial(), lambda eta, rng: 1 * (rng.random(len(eta)) < expit(eta))),
}


@pytest.mark.parametrize("family", GLMS)
@pytest.mark.parametrize("extras", [False, True])
def test_fixed_lines_are_the_glm(family, extras):
    (X, D, eta, rng), (law, draw) = trial(), GLMS[family]
    offset = rng.normal(0, 0.3, len(X)) if extras else None
    weight = rng.integers(1, 4, len(X)) if extras else None
    y = draw(eta + (offset if extras else 0), rng)
    model = SpamRegressor(family=family, weight_kind="counts", **STRAIGHT)
    model.fit(X, y, weight, offset=offset)
    glm = sm.GLM(y, sm.add_constant(D), law, offset=offset, freq_weights=weight).fit(tol=1e-12)
    agrees(model.coefficients(), glm.params[1:], glm.bse[1:])
    np.testing.assert_allclose(model.predict(X, offset=offset), glm.mu, rtol=1e-4, atol=1e-5)
    for kind in "response", "pearson", "deviance":
        found = model.residuals(X, y, kind, sample_weight=weight, offset=offset)
        np.testing.assert_allclose(found, getattr(glm, f"resid_{kind}"), atol=1e-3)
    tested = model.test_terms(NUMBERS)["p"]
    np.testing.assert_allclose(np.log(tested), np.log(model.coefficients()["p"][NUMBERS]), 1e-2)


def test_precisions_get_weighted_least_squares_and_survey_weights_the_sandwich():
    X, D, eta, rng = trial()
    weight = rng.lognormal(size=len(X))
    for noise, kind in (weight**-0.5, "nonrobust"), (1, "HC1"):
        y = eta + noise * rng.normal(size=len(X))
        wls = sm.WLS(y, sm.add_constant(D), weight).fit(cov_type=kind)
        agrees(
            SpamRegressor(**STRAIGHT).fit(X, y, weight).coefficients(), wls.params[1:], wls.bse[1:]
        )


def test_trials_and_overdispersed_counts():
    X, D, eta, rng = trial()
    D, trials = sm.add_constant(D), rng.integers(2, 30, len(X))
    y = rng.binomial(trials, expit(eta)) / trials
    glm = sm.GLM(y, D, sm.families.Binomial(), var_weights=trials).fit()
    model = SpamRegressor(family="binomial", **STRAIGHT).fit(X, y, trials)
    agrees(model.coefficients(), glm.params[1:], glm.bse[1:])
    assert abs(model.residuals(X, y, "quantile", sample_weight=trials).std() - 1) < 0.1
    y = rng.poisson(rng.gamma(1, np.exp(1 + eta)))
    glm = sm.GLM(y, D, sm.families.Poisson()).fit(scale="X2")
    model = SpamRegressor(family="poisson", **STRAIGHT).fit(X, y)
    agrees(model.coefficients(), glm.params[1:], glm.bse[1:])


def test_huge_trials_that_are_not_independent_bring_no_terms():
    terms, z = [], []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X, trials = rng.normal(size=(1200, 5)), np.ceil(rng.lognormal(5, 1.8, 1200))
        y = rng.binomial(trials.astype(int), rng.beta(6, 2, 1200)) / trials
        model = SpamRegressor(family="binomial", fixed=[0], linear=[0]).fit(X, y, trials)
        terms.append(len(model.terms_) - 1)
        z.append(np.divide(*model.contrast({0: 1}, {0: 0})[["estimate", "se"]]))
    assert sum(terms) <= 3 and np.sqrt(np.mean(np.square(z))) < 2


@pytest.mark.parametrize("classes", [2, 3])
def test_classes_are_compared_with_the_first(classes):
    X, D, eta, rng = trial()
    y = np.argmax(np.outer(eta, np.arange(classes)) + rng.gumbel(size=(len(X), classes)), axis=1)
    logit = sm.MNLogit(y, sm.add_constant(D)).fit(disp=0)
    model = SpamClassifier(**STRAIGHT).fit(X, y)
    agrees(table := model.coefficients(), logit.params[1:].ravel(), logit.bse[1:].ravel())
    np.testing.assert_allclose(table["ratio"], np.exp(table["estimate"]))
    np.testing.assert_allclose(model.contrast(*DRUG)["se"], logit.bse[1].squeeze(), rtol=1e-3)


@pytest.mark.parametrize("extras", [False, True])
def test_the_negative_binomial_is_the_maximum_of_its_likelihood(extras):
    X, D, eta, rng = trial()
    offset, weight = extras * rng.normal(0, 0.5, len(X)), 1 + extras * rng.integers(3, size=len(X))
    y, rows = (
        rng.poisson(rng.gamma(2, np.exp(1 + eta + offset) / 2)),
        np.arange(len(X)).repeat(weight),
    )
    theirs = sm.NegativeBinomial(y[rows], sm.add_constant(D)[rows], offset=offset[rows])
    theirs = theirs.fit(theirs.fit(disp=0, maxiter=500).params, method="newton", disp=0)
    model = SpamRegressor(family="negative_binomial", weight_kind="counts", **STRAIGHT)
    model.fit(X, y, weight, offset=offset)
    agrees(model.coefficients(), theirs.params[1:-1], theirs.bse[1:-1])
    assert model.dispersion_ == pytest.approx(theirs.params[-1], rel=1e-3)


@pytest.mark.parametrize("alpha", [0, 0.5, 5])
@pytest.mark.parametrize("smooth", [True, False])
def test_the_negative_binomial_finds_curves_and_its_dispersion(alpha, smooth):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (4000, 4))
    mean = np.exp(1.5 + np.sin(3 * X[:, 0]) + X[:, 1])
    y = rng.poisson(rng.gamma(1 / alpha, alpha * mean) if alpha else mean)
    model = SpamRegressor(family="negative_binomial", smooth=smooth).fit(X[:2000], y[:2000])
    assert {"x0", "x1"} <= set(model.main_effects_)
    assert model.dispersion_ == pytest.approx(alpha, rel=0.15, abs=0.02)
    low, high = model.predict_interval(X[2000:]).T
    assert 0.87 < np.mean((low <= y[2000:]) & (y[2000:] <= high)) < 0.97


def survival(eta, rng, strata=0):
    time = np.ceil(20 * rng.exponential(size=len(eta)) ** (1 + strata / 3) / np.exp(eta))
    return np.column_stack([time, rng.random(len(eta)) < 0.7])


@pytest.mark.parametrize("levels", [0, 3, 150])
@pytest.mark.parametrize("extras", [False, True])
def test_cox_is_phreg(levels, extras):
    X, D, eta, rng = trial()
    strata = np.argsort(np.argsort(X["age"] + rng.normal(0, 5, 400))).to_numpy() * levels // 400
    y = survival(eta, rng, strata % 3)
    entry, offset = (
        extras * np.floor(y[:, 0] * rng.random(400) / 2),
        extras * rng.normal(0, 0.3, 400),
    )
    rows = np.arange(400).repeat(weight := 1 + extras * rng.integers(3, size=400))
    given = dict(strata=strata if levels else None, entry=entry if extras else None, offset=offset)
    model = SpamRegressor(family="cox", weight_kind="counts", **STRAIGHT).fit(X, y, weight, **given)
    given = {name: own[rows] for name, own in given.items() if own is not None}
    theirs = sm.PHReg(y[rows, 0], D[rows], y[rows, 1], ties="efron", **given).fit()
    agrees(model.coefficients(), theirs.params, theirs.bse)


def test_cox_residuals_and_robust_errors_are_phregs():
    X, D, eta, rng = trial()
    y = np.column_stack([rng.exponential(size=400) / np.exp(eta), rng.random(400) < 0.7])
    groups = rng.integers(80, size=400)
    model = SpamRegressor(family="cox", **STRAIGHT).fit(X, y)
    theirs = sm.PHReg(y[:, 0], D, y[:, 1]).fit()
    found = model.residuals(X, y, "schoenfeld")
    assert list(found) == ["arm=b", "arm=c", *NUMBERS]
    np.testing.assert_allclose(found, theirs.schoenfeld_residuals[y[:, 1] > 0], atol=1e-3)
    assert abs(model.residuals(X, y, "martingale").sum()) < 1e-8
    robust = sm.PHReg(y[:, 0], D, y[:, 1]).fit(groups=groups).bse
    found = clone(model).fit(X, y, groups=groups).coefficients()["se"]
    np.testing.assert_allclose(found, robust, rtol=0.05)


def test_each_stratum_has_its_own_survival_and_median():
    X, _, eta, rng = trial(4000)
    site = rng.choice(["north", "south"], 4000)
    rate = np.exp(eta) * np.where(site == "north", 1, 5)
    time, entry = rng.exponential(1 / rate), rng.exponential(0.1, 4000) * (rng.random(4000) < 0.7)
    seen = time > entry
    y = np.column_stack([time, np.ones(4000)])[seen]
    model = VanishRegressor(family="cox").fit(X[seen], y, strata=site[seen], entry=entry[seen])
    ratio = model.predict_median(X, strata=site) * rate / np.log(2)
    assert abs(np.median(ratio) - 1) < 0.05 and np.log(ratio).std() < 0.12
    found = model.predict_survival(X, [0.2], strata=site)[:, 0]
    assert np.abs(found - np.exp(-0.2 * rate)).mean() < 0.02
    for strata, message in (None, "pass strata="), ("west", "'west' was not in training"):
        with pytest.raises(ValueError, match=message):
            model.predict_median(X, strata=strata)


def test_the_test_of_hazards_is_the_score_test_of_a_coefficient_that_changes():
    X, D, eta, rng = trial(150)
    time = rng.exponential(size=150) / np.exp(eta)
    model = SpamRegressor(family="cox", **STRAIGHT).fit(
        X, y := np.column_stack([time, np.ones(150)])
    )
    risk, u, I = np.exp(model.predict(X)), 0, 0
    for g, i in enumerate(np.argsort(time)):
        both, p = np.hstack([D, g * D]), risk * (time >= time[i])
        u, I = u + both[i] - p @ both / p.sum(), I + np.cov(both.T, aweights=p, ddof=0)
    found = model.test_hazards(X, y)
    for term, own in {"arm": [4, 5], "dose": [7], "(all)": [4, 5, 6, 7]}.items():
        own = [0, 1, 2, 3, *own]
        expected = u[own] @ np.linalg.solve(I[np.ix_(own, own)], u[own])
        assert found["chi2"][term] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("family", [*GLMS, "negative_binomial", "cox", "classes"])
def test_quantile_residuals_are_normal_and_the_diagnostics_are_drawn(family):
    X, _, eta, rng = trial(2000)
    draws = {name: draw for name, (_, draw) in GLMS.items()} | {
        "negative_binomial": lambda eta, rng: rng.poisson(rng.gamma(2, np.exp(eta) / 2)),
        "cox": lambda eta, rng: np.column_stack([t := rng.exponential(np.exp(-eta)), t < 2]).clip(
            0, 2
        ),
        "classes": lambda eta, rng: np.argmax(
            np.outer(eta, range(3)) + rng.gumbel(size=(2000, 3)), 1
        ),
    }
    y = draws[family](eta, rng)
    model = SpamClassifier() if family == "classes" else SpamRegressor(family=family)
    z = model.set_params(**STRAIGHT).fit(X, y).residuals(X, y, "quantile")
    assert abs(z.mean()) < 0.08 and abs(z.std() - 1) < 0.06
    axes = model.plot_diagnostics(X, y)
    assert len(axes) == (4 if family == "cox" else 3)
    ax, table = model.plot_contrasts(), model.coefficients()
    expected = table["estimate" if family == "gaussian" else "ratio"]
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), expected)
    for own in ax, axes[0]:
        plt.close(own.figure)


def test_a_fixed_pair_is_the_product_and_its_main_effect_the_average():
    X, D, eta, rng = trial()
    y = eta + 0.03 * D[:, 0] * D[:, 2] + rng.normal(size=400)
    centred = D - D.mean(axis=0)
    D = np.column_stack([centred, centred[:, :2] * centred[:, [2]]])
    ols = sm.OLS(y, sm.add_constant(D)).fit()
    model = VanishRegressor(fixed=["arm:age", "dose"], linear=NUMBERS, pairs=["arm:age"]).fit(X, y)
    agrees(model.coefficients(), ols.params[1:], ols.bse[1:])
    expected = ols.f_test(np.eye(7)[5:]).pvalue
    assert model.test_terms(["age:arm"])["p"]["age:arm"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("n", [300, 12_000])
def test_a_linear_column_is_straight_everywhere(n):
    X, D, eta, rng = trial(n)
    y = eta + rng.normal(size=n)
    model, ols = SpamRegressor(**STRAIGHT).fit(X, y), sm.OLS(y, sm.add_constant(D)).fit()
    agrees(model.coefficients(), ols.params[1:], ols.bse[1:])
    at = np.array([-1e3, 0, 1e-4, 50, 1e4])
    slopes = np.diff(model.effect("age", at=at)["effect"]) / np.diff(at)
    np.testing.assert_allclose(
        slopes, model.contrast({"age": 1}, {"age": 0})["estimate"], rtol=1e-6
    )


def test_many_fixed_levels_and_ordered_ones_are_not_shrunk():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"site": rng.integers(30, size=400), "grade": rng.integers(4, size=400)})
    y, D = rng.normal(size=400), pd.get_dummies(X.astype("category"), drop_first=True, dtype=float)
    X["grade"] = pd.Categorical(X["grade"], ordered=True)
    ols = sm.OLS(y, sm.add_constant(D.to_numpy())).fit()
    model = SpamRegressor(fixed=["site", "grade"], categorical=["site"]).fit(X, y)
    agrees(model.coefficients(), ols.params[1:], ols.bse[1:])


SMOOTH = {
    "vanish": VanishRegressor(),
    "triples": VanishRegressor(max_order=3),
    "spin": SpinRegressor(),
    "spam": SpamRegressor(),
    "sail": SailRegressor(exposure="arm"),
    "backtracking": BacktrackingRegressor(base="spam"),
    "folds": VanishRegressor(cv=3),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_a_contrast_is_the_mean_difference_of_predictions(name, tmp_path):
    X, D, eta, rng = trial()
    X = X.assign(
        x=rng.normal(size=400), ward=rng.integers(20, size=400).astype(str).astype(object) + "w"
    )
    y = eta + D[:, 0] * (np.sin(2 * X["x"]) + 0.05 * D[:, 2]) + 0.5 * rng.normal(size=400)
    model = clone(SMOOTH[name]).set_params(fixed=["arm"], penalty_factor={"dose": 2}).fit(X, y)
    assert model.confounders_ == {} and model.inclusion_["arm"] == 1
    for more in {}, {"age": 70.0}:
        a, b = (own | more for own in DRUG)
        expected = np.mean(model.predict(X.assign(**a)) - model.predict(X.assign(**b)))
        assert model.contrast(a, b)["estimate"] == pytest.approx(expected, abs=1e-8)
    expected = np.diff(model.predict(X[:2]))[0]
    assert model.contrast(X.iloc[1], X.iloc[[0]])["estimate"] == pytest.approx(expected, abs=1e-8)
    model.save(tmp_path / "model", rows=False)
    for copy in vanish_lib.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert copy.contrast(*DRUG).equals(model.contrast(*DRUG))
        assert copy.coefficients().equals(model.coefficients())
        assert copy.test_terms(terms := ["arm:x", "ward"]).equals(model.test_terms(terms))


def test_a_factor_of_zero_is_fixed_and_adjusts_fully():
    names, misses = [f"z{j}" for j in range(10)], 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame(Z := rng.normal(size=(300, 10)), columns=names)
        X["e"] = Z.sum(axis=1) / np.sqrt(10) + 0.5 * rng.normal(size=300)
        y = 0.1 * Z.sum(axis=1) + rng.normal(size=300)
        model = SpamRegressor(penalty_factor=dict.fromkeys(X, 0)).fit(X, y)
        band = model.effect("e", at=[1.0]).iloc[0]
        misses += band["lower"] > 0 or band["upper"] < 0
    assert misses <= 3
    np.testing.assert_array_equal(
        model.predict(X), SpamRegressor(fixed=X.columns).fit(X, y).predict(X)
    )


@pytest.mark.parametrize("n, p, strength", [(300, 10, 0.6), (300, 40, 0.15), (80, 150, 1.5)])
def test_confounders_that_are_weak_in_y_do_not_bias_a_contrast(n, p, strength):
    z, k = [], 10 if p < n else 2
    for seed in range(30):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(n, p))
        shared = X[:, 1 : 1 + k].sum(axis=1)
        X[:, 0] += strength * shared
        model = SpamRegressor(fixed=[0], linear=[0]).fit(X, 0.1 * shared + rng.normal(size=n))
        z.append(np.divide(*model.contrast({0: 1}, {0: 0})[["estimate", "se"]]))
    assert abs(np.mean(z)) < 0.55 and 0.65 < np.std(z) < 1.4  # three standard errors


def test_a_column_that_is_kept_out_is_no_confounder():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(300, 3)), columns=["e", "after", "other"])
    X["after"] += X["e"]
    y, model = X["e"] + rng.normal(size=300), SpamRegressor(fixed=["e"])
    assert "after" in model.fit(X, y).confounders_["e"]
    model.set_params(penalty_factor={"after": np.inf}).fit(X, y)
    assert "after" not in model.confounders_.get("e", [])


def test_a_confounder_that_is_in_the_model_keeps_its_own_effect():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(500, 3)), columns=["e", "z", "randomised"])
    X["e"] += X["z"]
    y = X["z"] + rng.normal(size=500)
    model = SpamRegressor(fixed=["e", "randomised"], linear=X.columns).fit(X, y)
    found, ols = model.coefficients(), sm.OLS(y, sm.add_constant(X)).fit()
    assert model.confounders_ == {"e": ["z"]}
    np.testing.assert_allclose(found["estimate"], ols.params[1:], atol=0.01)
    np.testing.assert_allclose(found["se"], ols.bse[1:], rtol=0.02)


@pytest.mark.parametrize("family", ["gaussian", "rare", "groups"])
def test_true_nulls_have_uniform_p_values_and_a_bend_is_noticed(family):
    found = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X, groups = rng.normal(size=(1200, 12)), np.arange(1200) // 20
        X[:, 1:] += 0.5 * X[:, :-1] + (family == "groups") * rng.normal(size=(60, 11))[groups]
        eta = X[:, 0] + 0.2 * X[:, 1] ** 2
        if family == "rare":
            model = SpamClassifier().fit(X, rng.logistic(size=1200) < eta - 3.5)
        elif family == "groups":
            y = eta + rng.normal(size=1200) + rng.normal(size=60)[groups]
            model = SpamRegressor().fit(X, y, groups=groups)
        else:
            model = SpamRegressor().fit(X, eta + rng.normal(size=1200))
        assert model.test_terms([1])["p_bend"].iloc[0] < 0.05
        nulls = [*range(2, 12), *((j, j + 1) for j in range(11)), *((0, j) for j in range(2, 12))]
        found += model.test_terms(nulls)["p"].tolist()
    assert np.mean(np.less(found, 0.05)) < 0.11 and 0.4 < np.mean(found) < 0.6


def test_a_dask_table_gives_the_same_estimates():
    X, _, eta, rng = trial(3000)
    X["y"] = y = rng.poisson(rng.gamma(2, np.exp(eta) / 2))
    table, X = dd.from_pandas(X, npartitions=3), X.drop(columns="y")
    model = SpamRegressor(family="negative_binomial", fixed=["arm", "age"], linear=NUMBERS)
    whole, split = clone(model).fit(X, y), model.fit(table[list(X)], table["y"])
    np.testing.assert_allclose(split.contrast(*DRUG)[:2], whole.contrast(*DRUG)[:2], atol=2e-3)
    assert split.test_terms(["arm"])["p"].iloc[0] < 1e-6
    with pytest.raises(ValueError, match="'dose' needs the training rows"):
        split.test_terms(["dose"])


def test_tests_do_not_depend_on_the_users_array_after_the_fit():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(200, 3)), rng.normal(size=200)
    first, second = SpamRegressor().fit(X, y).test_terms([0]), SpamRegressor().fit(X, y)
    X[:], y[:] = 0, 0
    assert second.test_terms([0]).equals(first)


@pytest.mark.parametrize(
    "arguments, message",
    [
        (dict(fixed=["weight"]), "fixed refers to 'weight'"),
        (dict(linear=["weight"]), "linear refers to 'weight'"),
        (dict(linear=["arm"]), "'arm' has levels with no order"),
        (dict(linear=["age"], cyclic={"age": 12}), "'age' is cyclic"),
        (dict(fixed=["age"], penalty_factor={"age": np.inf}), "'age' is in fixed"),
        (dict(fixed=["arm:age"], penalty_factor={"age": np.inf}), r"\('arm', 'age'\).*heredity"),
        (dict(fixed=["arm:age"], pairs="none"), r"\('arm', 'age'\), which is not a candidate"),
        (dict(fixed=["age"], smooth=False), "fixed needs a smooth fit"),
        (dict(fixed={"age": 1}), "fixed takes a list"),
    ],
)
def test_contradictions_are_refused_by_name(arguments, message):
    X, _, eta, _ = trial(60)
    with pytest.raises(ValueError, match=message):
        VanishRegressor(**arguments).fit(X, eta)


def test_bad_contrasts_and_risk_sets_are_refused():
    X, _, eta, rng = trial()
    X["noise"] = rng.normal(size=400)
    model = SpamRegressor(fixed=["arm", "age"]).fit(X, y := eta + rng.normal(size=400))
    for a, b, message in [
        ({"arm": "z"}, {"arm": "a"}, "'arm' had no level 'z'"),
        ({"arms": "b"}, {"arms": "a"}, "'arms', which is not a column"),
        ({"arm": "b", "age": 50}, {"arm": "a"}, "Only one of a and b has the column 'age'"),
        ({"noise": 1}, {"noise": 0}, "'noise' is not in the model"),
        ({"age": np.nan}, {"age": 50}, "'age' had too few missing cells"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.contrast(a, b)
    with pytest.warns(UserWarning, match="'age' ran from"):
        model.contrast({"age": 1}, {"age": 0})
    with pytest.raises(ValueError, match="chosen in fit"):
        model.at(model.path_.lambdas[0]).coefficients()
    with pytest.raises(ValueError, match="strata is for survival times"):
        model.fit(X, y, strata=X["arm"])
    with pytest.raises(ValueError, match="entry is 1e.06 in row 0"):
        SpamRegressor(family="cox").fit(X, survival(eta, rng), entry=np.full(400, 1e6))


def warnings_of(model, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(*arguments, **options)
    return [str(own.message) for own in caught]


@pytest.mark.parametrize("family", ["binomial", "poisson", "cox"])
def test_separation_is_named(family):
    X, _, eta, rng = trial()
    y = (rng.random(400) < 0.4) & (X["arm"] != "c")
    y = np.column_stack([rng.exponential(size=400), y]) if family == "cox" else 1 * y
    found = warnings_of(model := VanishRegressor(family=family, fixed=["arm"]), X, y)
    assert any("separation in the fixed effect of 'arm=c':" in own for own in found)
    assert model.contrast(*DRUG)["se"] < 0.4


def test_effects_that_cannot_be_identified_are_named():
    X, _, eta, rng = trial()
    X, y = X.assign(months=12 * X["age"], one=1.0), eta + rng.normal(size=400)
    (found,) = warnings_of(VanishRegressor(fixed=["arm", "age", "months"]), X, y)
    assert "cannot identify the fixed effect of 'age', 'months'" in found
    (found,) = warnings_of(VanishRegressor(fixed=["one"]), X, y)
    assert "'one' does not vary" in found
    model = VanishRegressor(family="cox", fixed=["arm"])
    (found,) = warnings_of(model, X, survival(eta, rng), strata=X["arm"] == "c")
    assert "cannot identify the fixed effect of 'arm=c'" in found


def test_many_fixed_columns_suit_few_rows_of_classes():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 200))
    y = rng.logistic(size=150) < X[:, 0] + 1.5 * X[:, 50]
    model = VanishClassifier(fixed=range(12)).fit(X, y)
    assert "x50" in model.main_effects_ and model.coefficients()["p"]["x0"] < 0.05


@pytest.mark.parametrize("name", ["vanish-2", "average-4", "counts-5"])
def test_an_older_file_asks_for_a_new_fit(name):
    model = vanish_lib.load(Path(__file__).with_name("saved") / f"{name}.vanish")
    for ask in model.coefficients, lambda: model.test_terms([0]):
        with pytest.raises(ValueError, match="needs a new fit"):
            ask()
