"""Counts, costs, proportions, survival times and offsets, against independent solutions."""

import pickle
import warnings
from itertools import combinations

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from oracle import penalty
from scipy.special import expit, softmax
from scipy.stats import poisson
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import d2_tweedie_score, mean_poisson_deviance
from sklearn.model_selection import KFold, cross_val_score

import vanish_lib
from vanish_lib import (
    BacktrackingRegressor,
    SailRegressor,
    SpamClassifier,
    SpamRegressor,
    SpinRegressor,
    VanishClassifier,
    VanishRegressor,
    stability_selection,
)
from vanish_lib.families.counts import TweedieDeviance
from vanish_lib.families.family import Family, Law
from vanish_lib.models.estimator import reader_for
from vanish_lib.terms.axes import Column
from vanish_lib.terms.smooth_design import SmoothDesign

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
POWERS = {"poisson": 1, "gamma": 2, "tweedie": 1.5}
families = pytest.mark.parametrize("family", [*POWERS, "binomial", "cox"])
LINES = dict(basis="linear", criterion=None, relax=1, lambdas=[1e-6], verbose=0)


def draw(family, eta, rng, extra=0.0):
    """A response and its weights. `extra` is the variance of a hidden factor of the mean."""
    n = len(eta)
    mu = np.exp(eta) * (rng.gamma(1 / extra, extra, n) if extra else 1)
    if family == "binomial":
        trials = rng.integers(2, 20, n)
        return rng.binomial(trials, mu / (1 + mu)) / trials, trials
    if family == "cox":
        time, end = rng.exponential(1 / mu), rng.exponential(3, n)
        return np.column_stack([np.ceil(8 * np.minimum(time, end)), time < end]), None
    if family == "tweedie":
        return rng.gamma(rng.poisson(2 * np.sqrt(mu)), np.sqrt(mu) / 2), None
    return 1.0 * rng.poisson(2 * mu) if family == "poisson" else rng.gamma(3, mu / 3), None


def sample(family, n, p, seed=0):
    rng = np.random.default_rng(seed)
    X, offset = rng.uniform(-1, 1, size=(n, p)), 0.5 * rng.normal(size=n)
    eta = 0.8 * X[:, 0] + 0.6 * X[:, 1] + 1.5 * X[:, 0] * X[:, 1] + 0.5 * np.cos(3 * X[:, 2])
    return X, *draw(family, eta + offset, rng), offset


def conic_loss(family, y, w, eta):
    """The loss up to a constant, written from its definition."""
    if family == "cox":
        total, (time, event) = 0, y.T
        for t in np.unique(time[event == 1]):
            dying, risk = (time == t) & (event == 1), time >= t
            total -= w[dying] @ eta[dying]
            for k in range(dying.sum()):
                share = (w * (1 - dying * k / dying.sum()))[risk]
                total += w[dying].mean() * cp.log_sum_exp(eta[risk] + np.log(share))
        return total
    if family == "binomial":
        return w @ cp.logistic(eta) - (w * y) @ eta
    p = POWERS[family]
    first = -eta if p == 1 else cp.exp((1 - p) * eta) / (p - 1)
    return (w * y) @ first + w @ (eta if p == 2 else cp.exp((2 - p) * eta) / (2 - p))


@families
@pytest.mark.parametrize("smooth", [False, True])
def test_the_objective_is_a_conic_solvers_and_the_gap_never_understates(family, smooth):
    X, y, _, offset = sample(family, n := 60, 3)
    w = np.random.default_rng(1).dirichlet(np.full(n, 8))
    terms, design = [*combinations(range(3), 1), *combinations(range(3), 2)], None
    if smooth:
        design = SmoothDesign(X, w, [Column()] * 3)
        Q = {t: design.block(t)[0].toarray().T for t in terms}
    else:  # lines and their products, of length one under the weights
        Z = X - w @ X
        Q = {t: Z[:, t].prod(axis=1) for t in terms}
        Q = {t: ((q - w @ q) / np.sqrt(w @ (q - w @ q) ** 2))[:, None] for t, q in Q.items()}
    options = dict(pair_ratio=0.25) if smooth else dict(basis="linear", pair_ratio=0.5)

    def fit(tol):
        model = VanishRegressor(family=family, criterion=None, tol=tol, **options)
        return model.set_params(lambda_min_ratio=0.15, n_lambdas=3).fit(X, y, w, offset=offset)

    def objective(model):
        effects = model.predict_terms(X)
        eta, path, size = model.intercept_ + effects.sum(axis=1) + offset, model.path_, {}
        for t in np.flatnonzero(path.active[-1]):
            term = path.terms[t]
            size[term] = np.sqrt(w @ effects[":".join(f"x{j}" for j in term)] ** 2)
            if smooth:
                lengths = design.on_path(term)[1]
                beta = path.coef[0, -1, path.start[t] :, 0][: len(lengths)]
                size[term] = np.linalg.norm(beta / lengths)
        norm = lambda own: np.linalg.norm([size[t] for t in own])  # noqa: E731
        loss = conic_loss(family, y, w, cp.Constant(eta.to_numpy())).value
        return loss + model.lambda_ * penalty(size.get, norm, size, 0.5, True, {})

    model, theta = fit(1e-7), {t: cp.Variable(Q[t].shape[1]) for t in terms}
    eta = sum(Q[t] @ theta[t] for t in terms) + offset + (0 if family == "cox" else cp.Variable())
    group = lambda own: cp.norm(cp.hstack([theta[t] for t in own]))  # noqa: E731
    total = penalty(lambda t: group([t]), group, terms, 0.5, True, {})
    problem = cp.Problem(cp.Minimize(conic_loss(family, y, w, eta) + model.lambda_ * total))
    tight = dict(tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    for fraction in (0.9, 0.8, 0.7):  # whether it stalls short of those depends on the rounding
        with warnings.catch_warnings(action="ignore"):
            least = problem.solve(solver="CLARABEL", max_step_fraction=fraction, **tight)
        if problem.status == "optimal":
            break
    assert problem.status == "optimal"
    assert model.interactions_ and abs(objective(model) - least) < 1e-6

    training = reader_for(model).read(X, y, offset, sample_weight=w)
    loss = training.family.loss(training.data)
    null = loss.value(np.tile(loss.null_intercept(), (n, 1)))
    for tol in [0.3, 0.03, 1e-3]:
        rough = fit(tol)
        assert objective(rough) - least <= rough.path_.gaps[-1] * null + 1e-8


@pytest.mark.parametrize("family", [*POWERS, "binomial"])
@pytest.mark.parametrize("kind", [SpamRegressor, BacktrackingRegressor])
def test_unpenalised_lines_are_a_generalised_linear_model(family, kind):
    X, y, trials, offset = sample(family, 200, 3)
    w = np.random.default_rng(1).uniform(0.5, 2, 200) if trials is None else trials
    options = LINES | ({"max_steps": 1} if kind is BacktrackingRegressor else {})
    model = kind(family=family, **options).fit(X, y, w, offset=offset)
    theirs = {
        "poisson": sm.families.Poisson(),
        "gamma": sm.families.Gamma(sm.families.links.Log()),
        "tweedie": sm.families.Tweedie(var_power=1.5),
        "binomial": sm.families.Binomial(),
    }[family]
    reference = sm.GLM(y, sm.add_constant(X), theirs, offset, var_weights=w)
    reference = reference.fit(method="newton", tol=1e-12)  # its reweighting stops early for Gamma
    np.testing.assert_allclose(model.predict(X, offset=offset), reference.mu, rtol=1e-6)


@pytest.mark.parametrize("structured", [False, True])
def test_unpenalised_cox_is_efrons_with_ties_repeats_and_an_offset(structured):
    X, y, _, offset = sample("cox", 150, 3)
    counts = np.random.default_rng(1).integers(1, 4, 150)
    given = np.rec.fromarrays([y[:, 1] == 1, y[:, 0]], names="died, days") if structured else y
    model = SpamRegressor(family="cox", **LINES).fit(X, given, counts, offset=offset)
    rows = np.arange(150).repeat(counts)
    reference = sm.PHReg(y[rows, 0], X[rows], y[rows, 1], offset=offset[rows], ties="efron").fit()
    expected = (X - X[rows].mean(axis=0)) @ reference.params + offset
    np.testing.assert_allclose(model.predict(X, offset=offset), expected, atol=1e-6)


def test_survival_curves_are_breslows_without_ties_and_near_the_truth():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 2))
    time, end = rng.exponential(np.exp(-X[:, 0])), rng.exponential(2, 3000)
    y = pd.DataFrame({"days": np.minimum(time, end), "died": time < end})
    model, times = VanishRegressor(family="cox", verbose=0).fit(X, y), np.array([0, 0.2, 1, 2])
    risk, deaths = np.exp(model.predict(X)), y["days"][y["died"]].to_numpy()
    steps = 1 / ((y["days"].to_numpy() >= deaths[:, None]) @ risk)
    found = model.predict_survival(X, times)
    np.testing.assert_allclose(found, np.exp(-np.outer(risk, (deaths <= times[:, None]) @ steps)))
    assert np.abs(found - np.exp(-np.outer(np.exp(X[:, 0]), times))).mean() < 0.015
    assert model.intercept_ == 0 and not hasattr(VanishRegressor(), "predict_survival")
    first = y["died"].to_numpy()[:400, None] & np.less.outer(*[y["days"].to_numpy()[:400]] * 2)
    direct = np.greater.outer(risk[:400], risk[:400])[first].mean()
    assert np.isclose(model.score(X[:400], y[:400]), direct, atol=1e-4)


@families
@pytest.mark.parametrize(
    "model",
    [
        VanishRegressor(),
        SpinRegressor(),
        SailRegressor(),
        SailRegressor(n_basis=3, criterion="bic"),
        BacktrackingRegressor(base="spam", max_steps=3),
        BacktrackingRegressor(max_steps=3, n_lambdas=20, cv=3, n_repeats=1),
    ],
    ids=repr,
)
def test_a_planted_pair_is_found(family, model, tmp_path):
    X, y, weight, offset = sample(family, 700, 6, seed=len(repr(model)))
    model.set_params(family=family, verbose=0).fit(X, y, weight, offset=offset)
    assert ("x0", "x1") in model.interactions_
    model.save(tmp_path / "model")
    for copy in vanish_lib.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert copy.score(X, y, offset=offset) == model.score(X, y, offset=offset)


@families
def test_a_smoother_fits_each_family(family):
    X, y, weight, offset = sample(family, 300, 4)
    model = SpamRegressor(family=family, smoother="local_linear", criterion="bic", n_lambdas=15)
    assert "x0" in model.fit(X, y, weight, offset=offset).main_effects_


@families
def test_overdispersed_noise_rarely_gives_a_term(family):
    empty = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        X, (y, weight) = rng.normal(size=(200, 20)), draw(family, np.ones(200), rng, extra=1)
        empty.append(not VanishRegressor(family=family, verbose=0).fit(X, y, weight).terms_)
    assert np.mean(empty) >= 0.8


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("extra", [0, 0.5])
def test_a_band_is_as_wide_as_the_dispersion_asks(family, extra):
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=2000)
    y, trials = draw(family, 0.5 + x, rng, extra)
    band = SpamRegressor(family=family).fit(x[:, None], y, trials).effect("x0", [1])
    theirs = sm.families.Poisson() if trials is None else sm.families.Binomial()
    reference = sm.GLM(y, sm.add_constant(x), theirs, var_weights=trials).fit(cov_type="HC0")
    expected = 1.96 * reference.bse[1] * (1 - np.average(x, weights=trials))
    assert (band["upper"] - band["effect"]).item() == pytest.approx(expected, rel=0.12)


@pytest.mark.parametrize("family", POWERS)
def test_units_change_nothing_and_the_score_is_the_deviance_explained(family):
    X, y, *_ = sample(family, 400, 4)
    y = y * 1.001  # whole counts have a least dispersion, which other units lack
    first, *others = (VanishRegressor(family=family).fit(X, y * unit) for unit in (1, 1e-5, 1e9))
    for other, unit in zip(others, (1e-5, 1e9)):
        np.testing.assert_allclose(other.predict(X) / unit, first.predict(X), rtol=0.01)
    expected = d2_tweedie_score(y, first.predict(X), power=POWERS[family])
    assert first.score(X, y) == pytest.approx(expected)


@pytest.mark.parametrize("family", POWERS)
def test_intervals_respect_the_support(family):
    X, y, _, offset = sample(family, 6000, 3)
    model = VanishRegressor(family=family, verbose=0).fit(X[:2000], y[:2000], offset=offset[:2000])
    lower, upper = model.predict_interval(X[2000:], offset=offset[2000:]).T
    covered = np.mean((lower <= y[2000:]) & (y[2000:] <= upper))
    # An interval cannot split the chance of one whole number, or of zero, so it holds more.
    assert 0.88 < covered < (0.93 if family == "gamma" else 0.98)
    assert lower.min() >= 0 and (lower.min() > 0) == (family == "gamma") and (lower <= upper).all()
    assert (upper % 1 == 0).all() == (family == "poisson")


@pytest.mark.parametrize("family", ["binomial", "cox"])
def test_intervals_are_refused_where_they_make_no_sense(family):
    X, y, weight, _ = sample(family, 100, 3)
    with pytest.raises(ValueError, match=f"family='{family}' has no prediction intervals"):
        SpamRegressor(family=family).fit(X, y, weight).predict_interval(X)


def test_an_offset_under_squared_error_is_taken_from_y():
    X, y, _, offset = sample("gamma", 200, 3)
    shifted, plain = (
        VanishRegressor().fit(X, y, offset=offset),
        VanishRegressor().fit(X, y - offset),
    )
    np.testing.assert_allclose(shifted.predict(X, offset=offset), plain.predict(X) + offset)
    intervals = shifted.predict_interval(X, offset=0)
    assert np.abs(intervals - plain.predict_interval(X)).mean() < 0.1 * np.diff(intervals).mean()
    for method in shifted.predict, shifted.predict_interval, lambda X: shifted.score(X, y):
        with pytest.raises(ValueError, match="fitted with an offset"):
            method(X)


def test_offsets_for_two_and_three_classes():
    rng = np.random.default_rng(0)
    X, offset = rng.normal(size=(300, 3)), rng.normal(size=(300, 3))
    y = np.argmax(X + offset + rng.gumbel(size=(300, 3)), axis=1)
    two = SpamClassifier(**LINES).fit(X, y == 0, offset=offset[:, 0])
    reference = sm.GLM(y == 0, sm.add_constant(X), sm.families.Binomial(), offset[:, 0]).fit()
    np.testing.assert_allclose(
        two.predict_proba(X, offset=offset[:, 0])[:, 1], reference.mu, atol=1e-6
    )

    three = SpamClassifier(**LINES).fit(X, y, offset=offset)
    chances = three.predict_proba(X, offset=offset)
    np.testing.assert_allclose(
        chances, softmax(three.decision_function(X, offset=0) + offset, axis=1)
    )
    np.testing.assert_allclose(sm.add_constant(X).T @ (np.eye(3)[y] - chances), 0, atol=1e-5)
    with pytest.raises(ValueError, match="a column for each of the 3 classes"):
        VanishClassifier().fit(X, y, offset=offset[:, 0])


def exposed(n=400):
    """Counts that depend on the second column only through their exposure."""
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, size=(n, 4))
    offset = 2 * X[:, 1] + 0.3 * rng.normal(size=n)
    return X, rng.poisson(np.exp(X[:, 0] + offset)), offset


def test_an_offset_goes_through_folds_validation_sets_and_routing():
    X, y, offset = exposed()
    folds, model = (
        KFold(3),
        SpamRegressor(family="poisson", basis="linear", relax=0, lambdas=[0.05]),
    )
    errors = []
    for train, test in folds.split(X):
        model.fit(
            X[train],
            y[train],
            offset=offset[train],
            X_val=X[test],
            y_val=y[test],
            offset_val=offset[test],
        )
        errors.append(mean_poisson_deviance(y[test], model.predict(X[test], offset=offset[test])))
        assert model.cv_results_["error"].item() == pytest.approx(errors[-1])
    found = model.set_params(cv=folds).fit(X, y, offset=offset).cv_results_["error"].item()
    assert found == pytest.approx(np.average(errors, weights=[134, 133, 133]))

    with sklearn.config_context(enable_metadata_routing=True):
        routed = SpamRegressor(family="poisson").set_fit_request(offset=True)
        routed.set_score_request(offset=True, sample_weight=False)
        scores = cross_val_score(routed, X, y, cv=folds, params={"offset": offset})
    alone = SpamRegressor(family="poisson").fit(X[train], y[train], offset=offset[train])
    assert scores[-1] == alone.score(X[test], y[test], offset=offset[test])
    with pytest.raises(ValueError, match="offset_val goes with offset"):
        model.fit(X, y, offset=offset, X_val=X, y_val=y)


def test_stability_selection_takes_an_offset_and_survival_times():
    X, y, offset = exposed()
    model = SpamRegressor(family="poisson")
    assert stability_selection(model, X, y, offset=offset, n_splits=3).terms == [("x0",)]
    assert ("x1",) in stability_selection(model, X, y, n_splits=3).terms
    X, y, *_ = sample("cox", 400, 4)
    assert ("x0",) in stability_selection(SpamRegressor(family="cox"), X, y, n_splits=3).terms


@pytest.mark.parametrize(
    "arguments, y, offset, message",
    [
        ({"family": "poisson"}, [1, -2, 3], None, "y is -2 in row 1.*negative"),
        ({"family": "poisson"}, [0, 0, 0], None, "0 in every row"),
        ({"family": "poisson"}, [1, 2, 3], [1, 2, 700], "offset is 700 in row 2.*np.log"),
        ({"family": "poisson"}, [1, 2, 3], [1, np.nan, 3], "offset contains NaN"),
        ({"family": "poisson", "power": 1.2}, [1, 2, 3], None, "power has no effect"),
        ({"family": "gamma"}, [1, 0, 3], None, "must be positive.*tweedie"),
        ({"family": "tweedie", "power": 3}, [1, 2, 3], None, "power must be"),
        ({"family": "binomial"}, [0, 4, 1], None, "Divide successes by trials"),
        ({"family": "cox"}, [1, 2, 3], None, "needs two columns"),
        ({"family": "cox"}, [[1, 0], [2, 0], [3, 0]], None, "no events"),
        ({"family": "cox"}, [[1, 1], [-2, 0], [3, 1]], None, "time in y is -2 in row 1"),
        ({"family": "cox"}, [[1, 1], [2, 2], [3, 1]], None, "event in y is 2 in row 1"),
        ({}, [[1, 1], [2, 0], [3, 1]], None, "set family='cox'"),
        ({"family": "normal"}, [1, 2, 3], None, "family must be"),
    ],
)
def test_bad_input_is_named(arguments, y, offset, message):
    with pytest.raises(ValueError, match=message):
        VanishRegressor(**arguments).fit(np.eye(3), y, offset=offset)


@pytest.mark.parametrize("kind", [VanishRegressor, SailRegressor, BacktrackingRegressor])
def test_awkward_responses_get_a_finite_fit(kind):
    rng = np.random.default_rng(0)
    X, ones = rng.normal(size=(80, 3)), np.ones(80)
    cases = [
        ("poisson", 3 * ones, None),
        ("gamma", 0.1 * ones, None),
        ("poisson", np.arange(80) == 0, None),
        ("poisson", rng.poisson(5 * (X[:, 0] > 0)), None),
        ("poisson", rng.poisson(2, 80), 45 * ones),
        ("poisson", rng.poisson(np.exp(8 * X[:, 1].clip(-1, 1))), 8 * X[:, 1].clip(-1, 1)),
        ("binomial", expit(30 * X[:, 0]).round(1), None),
        ("cox", np.column_stack([ones, np.arange(80) == 0]), None),
    ]
    quick = (
        dict(n_lambdas=8, max_steps=2, cv=2, n_repeats=1) if kind is BacktrackingRegressor else {}
    )
    for family, y, offset in cases:
        model = kind(family=family, verbose=0, **quick).fit(X, y, offset=offset)
        assert np.isfinite(model.predict(X, offset=offset)).all()


def test_times_in_perfect_order_have_no_best_fit_and_warn():
    X = np.random.default_rng(0).normal(size=(80, 3))
    with pytest.warns(ConvergenceWarning):
        model = SpamRegressor(family="cox").fit(X, np.column_stack([np.exp(X[:, 0]), np.ones(80)]))
    assert np.isfinite(model.predict_survival(X, [0.5, 2])).all() and model.terms_ == [("x0",)]


def test_a_few_rows_of_many_trials_show_a_large_effect():
    """Berkeley's admissions in 1973 (Bickel, Hammel and O'Connell, 1975), and two arms."""
    admitted = np.array([512, 353, 120, 138, 53, 22, 89, 17, 202, 131, 94, 24])
    applied = np.array([825, 560, 325, 417, 191, 373, 108, 25, 593, 375, 393, 341])
    X = pd.DataFrame({"department": list("ABCDEF") * 2, "men": np.arange(12) < 6})
    model = VanishRegressor(family="binomial").fit(X, admitted / applied, applied)
    assert model.summary()["term"][0] == "department"
    assert model.score(X, admitted / applied, applied) > 0.95
    counts = VanishRegressor(family="poisson").fit(X, admitted, offset=np.log(applied))
    assert "department" in counts.main_effects_
    arms = VanishRegressor(family="binomial").fit([[0], [1]], [0.12, 0.88], [500, 500])
    np.testing.assert_allclose(arms.predict([[0], [1]]), [0.12, 0.88], atol=0.01)


def test_an_offset_earns_no_score_and_a_raw_exposure_warns():
    rng = np.random.default_rng(0)
    X, exposure = rng.normal(size=(500, 2)), rng.uniform(1, 40, 500)
    y, offset = rng.poisson(exposure), np.log(exposure)
    model = SpamRegressor(family="poisson").fit(X, y, offset=offset)
    assert abs(model.score(X, y, offset=offset)) < 0.02
    assert (model.predict_interval(X, offset=0)[:, 0] == 0).all()
    with pytest.warns(UserWarning, match=r"pass np.log\(exposure\)"):
        model.fit(X, y, offset=exposure)
    with pytest.raises(ValueError, match="rate's spread depends on its weight"):
        model.fit(X, y / exposure, exposure).predict_interval(X)


def test_repeated_counts_each_tell_of_the_tails():
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=(5000, 1))
    model = SpamRegressor(family="poisson").fit(x, rng.poisson(5 + 5 * x[:, 0]))
    expected = poisson.ppf([0.005, 0.995], [[5], [10]])
    np.testing.assert_allclose(model.predict_interval([[0], [1]], 0.99), expected, atol=1)


class Exponential(Family):
    """A user's own family: the Gamma deviance, put together from the public parts."""

    name, loss_type, logarithmic = "exponential", TweedieDeviance, True

    def make_loss(self, y, w, offset, n):
        return TweedieDeviance(y, w, offset, power=2)

    def law(self, y, weight):
        return Law(2)


@pytest.mark.parametrize(
    "model",
    [
        vanish_lib.VanishRegressor(),
        vanish_lib.SpamRegressor(n_basis=3, cv=3, n_lambdas=10),
        vanish_lib.SailRegressor(),
        vanish_lib.BacktrackingRegressor(criterion="bic", max_steps=2, max_active=6),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_family_can_be_passed_as_an_object(model, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 4))
    y = rng.exponential(np.exp(X[:, 0] + X[:, 1] / 2))
    own, named = (clone(model).set_params(family=f).fit(X, y) for f in (Exponential(), "gamma"))
    own = pickle.loads(pickle.dumps(own))
    np.testing.assert_allclose(own.predict(X), named.predict(X))
    np.testing.assert_allclose(own.predict_interval(X), named.predict_interval(X))
    assert own.score(X, y) == pytest.approx(named.score(X, y))
    for family in Exponential(), "gamma":  # the fit holds it too
        with pytest.raises(ValueError, match="stores no code"):
            own.set_params(family=family).save(tmp_path / "model")
