"""The score against dense algebra, the chains against a list of all models, and the answer."""

from itertools import combinations, product
from math import comb

import numba
import numpy as np
import pandas as pd
import pytest
from scipy.special import betaln, softmax
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.metrics import log_loss

import vanish_lib
from vanish_lib import SpamRegressor, SpinRegressor, VanishClassifier, VanishRegressor, datasets
from vanish_lib.families.losses import SquaredError
from vanish_lib.path.penalty import Penalty
from vanish_lib.posterior import chains, moves
from vanish_lib.posterior.background import Background
from vanish_lib.posterior.climb import Climb, Point
from vanish_lib.posterior.prior import Beliefs, term_of
from vanish_lib.posterior.ridge import Ridge
from vanish_lib.posterior.stage import Stage
from vanish_lib.terms.axes import Column
from vanish_lib.terms.smooth_design import SmoothDesign


def begin(X, y, heredity=True):
    n, p = X.shape
    design = SmoothDesign(X, np.full(n, 1 / n), [Column()] * p)
    ridge = Ridge(design, SquaredError(y[:, None], design.w), n)
    return ridge, Beliefs(design, Penalty(p, heredity=heredity), None)


def dense_likelihood(ridge, sizes, background=0):
    """From the n × n covariance, on the contrasts that the intercept cannot reach."""
    y, design = ridge.loss.y[:, 0], ridge.design
    V = np.eye(len(y)) + background
    for c, size in sizes.items():
        A = design.matrix(c).toarray()
        V = V + size / np.linalg.norm(c.variance) * (A.T * c.variance) @ A
    T = np.linalg.svd(np.ones((1, len(y))))[2][1:]
    z, V = T @ y, T @ V @ T.T
    return -(len(z) * np.log(z @ np.linalg.solve(V, z)) + np.linalg.slogdet(V)[1]) / 2


def dense_prior(ridge, sizes, heredity=True):
    """The prior as its page states it, counted afresh."""

    def chance(k, places, a, b):
        return betaln(k + a, places - k + b) - betaln(a, b)

    def or_none(value, none):
        return np.log(0.3 * none + 0.7 * np.exp(value))

    design, terms = ridge.design, set(map(term_of, sizes))
    columns, pairs = set().union(*terms), sum(len(t) == 2 for t in terms)
    terms |= {(j,) for j in columns if heredity}
    total = chance(len(columns), design.p, 2, 2 * max(design.p / 8, 1))
    total += or_none(chance(pairs, comb(len(columns), 2), 1, 2), pairs == 0)
    kinds, bends = {}, 0.0
    for c in (c for term in terms for c in design.components(term)):
        kinds.setdefault((len(c.smooth), c.frequency, c.rough), []).append(c in sizes)
    for (_, frequency, rough), on in kinds.items():
        if frequency == 1:
            total += chance(sum(on), len(on), 1, 1 / 3)
        else:
            bends += chance(sum(on), len(on), 1, 4 if rough else frequency / 4 - 1)
    total += or_none(bends, all(c.frequency == 1 for c in sizes))
    shares, seen = (1 + ridge.sizes) ** -0.5, {True: [], False: []}
    for c, size in sizes.items():
        g, before = np.abs(np.log(ridge.sizes / size)).argmin(), seen[c.frequency == 1]
        total += np.log((before.count(g) + 2 * shares[g] / shares.sum()) / (len(before) + 2))
        before.append(g)
    return total


def test_each_step_of_the_climb_raises_the_dense_score():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, size=(150, 8))
    X[:, 4] = X[:, 1] + 0.3 * X[:, 4]
    y = np.sin(5 * X[:, 0]) + X[:, 1] * (1 + 2 * X[:, 2]) + 0.4 * rng.normal(size=150)
    climb = Climb(*begin(X, y))
    points = [climb.point]
    for terms in [(4,)], [(0,), (3,)], [(1,), (2,)], combinations(range(5), 2), ():
        climb.fine = not terms
        points += climb.steps(terms)
    dense = []
    for point in points:
        sizes = {c: point.ridge.size(c) for c in point.ridge.tau}
        prior = dense_prior(point.ridge, sizes) - sum(point.discount.values())
        dense.append(dense_likelihood(point.ridge, sizes) + prior)
    assert len(points) > 3 and (np.diff(dense) > 0).all()
    np.testing.assert_allclose(np.diff([p.score for p in points]), np.diff(dense), atol=1e-6)
    assert set(points[-1].probability) == {(0,), (1,), (2,), (1, 2)}


@pytest.mark.parametrize("n, heredity", [(25, True), (80, False)])
def test_the_chains_and_the_updated_score_match_a_list_of_all_models(n, heredity):
    """Lines, a bend, pairs, two like columns and a background; in the rows and in the functions."""
    rng = np.random.default_rng(n)
    X = rng.normal(size=(n, 12))
    X[:, 1] = X[:, 0] + 0.3 * X[:, 1]
    y = 0.5 * X[:, 0] * (1 + 0.6 * X[:, 2]) + 0.2 * X[:, 2:].sum(axis=1) + rng.normal(size=n)
    ridge, beliefs = begin(X, y, heredity)
    design, point = ridge.design, Point(ridge, beliefs, {})
    free = [design.components(t)[0] for t in [(0,), (1,), (2,), (0, 2), (1, 2)]]
    free.append(design.components((2,))[1])
    given = dict.fromkeys(free, 0.0), [], point.screen.local, Background(design, range(12))
    stage = Stage(point, *given).mixed(0.0)
    stage.prior = stage.prior._replace(sizes=ridge.sizes[:2])
    Z, levels = (X - X.mean(axis=0)) / X.std(axis=0), stage.levels

    models, scores = list(product(product([0, *ridge.sizes[:2]], repeat=6), enumerate(levels))), []
    for own, (at, level) in models:
        sizes = {c: size for c, size in zip(free, own) if size}
        inflated = {c: size * stage.problem.unit[at] for c, size in sizes.items()}
        prior = dense_prior(ridge, sizes, heredity) - (level > 0) * np.log(max(len(levels) - 1, 1))
        scores.append(dense_likelihood(ridge, inflated, level * Z @ Z.T / 12) + prior)
    state, updated = stage.state({}), []
    attempt = numba.njit(lambda state, new: moves.attempt(state, np.arange(6), new, 6, -np.inf))
    for own, (at, _) in models:
        attempt(state, np.array(own, dtype=float))
        moves.set_background(state, at, -np.inf)
        updated.append(moves.score(state))
    np.testing.assert_allclose(np.diff(updated), np.diff(scores), atol=1e-6)

    runs = chains.Chains([stage.state({}), state], chains.Visits.expecting(np.full(6, 0.1)), rng)
    draws = chains.joined(runs.draw(10_000, 3))
    found, chance = dict(zip(stage.terms, stage.chances(draws)[12:])), softmax(scores)
    for term in found:
        brings = [term in [term_of(c), *beliefs.penalty.needs(term_of(c))] for c in free]
        exact = chance @ [np.dot(own, brings) > 0 for own, _ in models]
        assert found[term] == pytest.approx(exact, abs=0.015), term
    assert len(levels) > 1
    assert np.mean(draws.level) == pytest.approx(chance @ [at for _, (at, _) in models], abs=0.02)


def spectra(rng, n):
    """Five overlapping peaks on a baseline that swamps them. The response is one peak's height."""
    at, heights = np.linspace(0, 1, 100), rng.normal(size=(n, 5))
    peaks = np.exp(-(((at - np.linspace(0.3, 0.7, 5)[:, None]) / 0.15) ** 2))
    baseline = rng.lognormal(size=(n, 1)) * (3 + at) + rng.normal(size=(n, 1))
    X = baseline + 0.1 * heights @ peaks + 0.002 * rng.normal(size=(n, 100))
    return X, heights[:, 2] + 0.1 * rng.normal(size=n)


def test_spectra_are_fitted_about_as_well_as_by_ridge_regression():
    rng = np.random.default_rng(0)
    (X, y), (new, y_new) = spectra(rng, 160), spectra(rng, 2000)
    models = VanishRegressor(verbose=0), RidgeCV(np.logspace(-8, 2, 21))
    ours, ridge = (np.median((own.fit(X, y).predict(new) - y_new) ** 2) for own in models)
    assert ours < 1.1 * ridge


def test_a_panel_of_genes_is_classified_as_well_as_by_logistic_ridge():
    rng = np.random.default_rng(0)
    centres, y = 0.4 * rng.normal(size=(4, 400)), np.arange(1060) % 4
    X = centres[y] + rng.normal(size=(1060, 400))
    ours = VanishClassifier(verbose=0).fit(X[:60], y[:60])
    ridge = LogisticRegression(C=1e4).fit(X[:60], y[:60])
    losses = [log_loss(y[60:], model.predict_proba(X[60:])) for model in (ours, ridge)]
    assert losses[0] < losses[1] + 0.02 and "(others)" in ours.predict_terms(X[:2])


@pytest.mark.parametrize("n, noise_columns", [(200, 0), (200, 30), (3000, 3)])
def test_an_effect_in_the_difference_of_two_columns_is_found(n, noise_columns):
    rng = np.random.default_rng(0)
    a, d, noise = rng.normal(size=(3, n))
    X = np.column_stack([a, a + 0.05 * d, rng.normal(size=(n, noise_columns))])
    model = VanishRegressor(verbose=0).fit(X, y := d + 0.1 * noise)
    assert model.main_effects_ == ["x0", "x1"] and model.score(X, y) > 0.985


@pytest.mark.parametrize("levels", [250, 300, 1000])
def test_many_levels_of_three_rows_each_are_found(levels):
    rng, level = np.random.default_rng(0), np.arange(3 * levels) // 3
    X = pd.DataFrame({"shop": [f"shop {k}" for k in level]})
    truth = rng.normal(size=levels)[level]
    model = VanishRegressor(verbose=0).fit(X, truth + rng.normal(size=len(X)))
    assert model.score(X, truth) == pytest.approx(3 / (3 + 1), abs=0.06)  # the best possible


def test_boston_keeps_no_noise_column():
    X, y = datasets.load_boston()
    real = X[["crim", "indus", "nox", "rm", "age", "dis", "tax", "ptratio", "lstat"]]
    rng, kept = np.random.default_rng(0), []
    for _ in range(2):
        noise = np.hstack([rng.uniform(size=(len(y), 20)), rng.permutation(real.to_numpy())])
        model = VanishRegressor(verbose=0).fit(real.join(pd.DataFrame(noise).add_prefix("z")), y)
        kept += [name for name in model.main_effects_ if name.startswith("z")]
    assert not kept


@pytest.mark.parametrize("kind", ["level", "flag", "amount"])
@pytest.mark.parametrize("n", [300, 2000])
def test_one_row_cannot_bring_in_a_column(kind, n):
    rng, first = np.random.default_rng(0), np.arange(n) == 0
    odd = {
        "level": np.where(first, "lift", rng.choice(["shed", "none", "garage"], n)),
        "flag": 1.0 * first,
        "amount": np.where(first, 17_000, (rng.random(n) < 0.05) * rng.uniform(100, 2000, n)),
    }
    X = pd.DataFrame({"area": np.where(first, 4, rng.normal(size=n)), "odd": odd[kind]})
    y = 3 * X["area"] - 14 * first + rng.normal(size=n)
    assert VanishRegressor(verbose=0).fit(X, y).main_effects_ == ["area"]


@pytest.mark.parametrize("p, tables", [(4, 40), (400, 5)])
def test_pure_noise_gives_no_terms_however_many_columns(p, tables):
    rng = np.random.default_rng(0)
    fits = (
        SpamRegressor(verbose=0).fit(rng.normal(size=(100, p)), rng.normal(size=100))
        for _ in range(tables)
    )
    assert np.mean([not model.terms_ for model in fits]) >= 0.9


@pytest.fixture(scope="module")
def doubtful():
    """A strong pair, a column with a near copy, a weak line, and a faint effect of all the rest."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(120, 60))).add_prefix("x").rename(columns={"x3": "copy"})
    X["copy"] = X["x2"] + 0.03 * X["copy"]
    faint = 0.08 * X.iloc[:, 5:].sum(axis=1)
    y = X.x0 * (1 + X.x1) + X.x2 + 0.25 * X.x4 + faint + 0.5 * rng.normal(size=120)
    return VanishRegressor(verbose=0).fit(X, y), X, y


def test_terms_are_those_over_a_half_and_the_sum_is_whole(doubtful):
    model, X, _ = doubtful
    chance, parts = model.inclusion_, model.predict_terms(X)
    assert (
        set(chance.index[chance > 0.5])
        == set(map(":".join, model.terms_))
        == {*parts} - {"(others)"}
    )
    assert chance.is_monotonic_decreasing and chance.between(0, 1, "right").all()
    assert all(chance[name] <= chance[name.split(":")].min() for name in chance.index)
    summary = model.summary()
    np.testing.assert_array_equal(summary["probability"], chance[summary["term"]])
    np.testing.assert_allclose(parts.sum(axis=1) + model.intercept_, model.predict(X))
    assert parts.columns[-1] == "(others)" and abs(parts["(others)"].mean()) < 1e-9
    np.testing.assert_array_equal(model.at(model.lambda_).predict(X), model.predict(X))
    for other in model.at(model.lambda_, 0), model.at(model.path_.lambdas[-2]):
        assert "(others)" not in other.predict_terms(X)


def test_another_seed_or_order_gives_nearly_the_same_probabilities(doubtful):
    model, X, y = doubtful
    again = VanishRegressor(verbose=0, **model.best_params_).fit(X, y)
    pd.testing.assert_series_equal(again.inclusion_, model.inclusion_)
    shuffled = X.sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=0)
    other = VanishRegressor(verbose=0, random_state=1).fit(shuffled, y[shuffled.index])
    ours, theirs = (
        m.inclusion_.rename(lambda t: str(sorted(t.split(":")))) for m in (model, other)
    )
    assert 0 < ours.sub(theirs, fill_value=0).abs().max() < 0.15


@pytest.mark.parametrize("n", [100, 5000])
@pytest.mark.parametrize("kind", [SpinRegressor, VanishClassifier])
def test_copies_share_their_probability_and_stand_in_for_each_other(kind, n):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abcd")).eval("copy = a")
    y = X["a"] + X["b"] + rng.normal(size=n)
    model = kind(verbose=0).fit(X, y := y > 0 if kind is VanishClassifier else y)
    assert model.inclusion_[["a", "copy"]].between(0.4, 0.75).all()
    assert list(model.stand_ins("a").index) == ["copy"] and model.stand_ins("b").empty
    assert model.score(X, y) > 0.55
    with pytest.raises(ValueError, match="'z', which is not a column"):
        model.stand_ins("z")


def test_the_pruned_model_reads_no_other_column_also_once_saved(doubtful, tmp_path):
    model, X, y = doubtful
    model.save(tmp_path / "model", rows=False)
    loaded, pruned = vanish_lib.load(tmp_path / "model"), model.pruned()
    assert pruned.terms_ == model.terms_ and "(others)" not in pruned.predict_terms(X)
    np.testing.assert_array_equal(
        loaded.pruned().predict(X[model.main_effects_]), pruned.predict(X)
    )
    np.testing.assert_array_equal(loaded.predict_interval(X), model.predict_interval(X))
    pd.testing.assert_series_equal(loaded.stand_ins("x2"), model.stand_ins("x2"))
    assert (
        pruned.score(X, y) > 0.7
        and (np.diff(pruned.predict_interval(X)) > np.diff(model.predict_interval(X))).all()
    )
    with pytest.raises(ValueError, match="lacks columns"):
        model.predict(X[model.main_effects_])
    assert set(model._fit.sample) == set().union(*model.path_.terms) != set(range(60))


def test_a_band_holds_the_doubt_about_its_term(doubtful):
    """Either copy may carry the whole effect, or none of it."""
    model, *_ = doubtful
    name = model.inclusion_[["x2", "copy"]].idxmax()
    band = model.effect(name, [2.0]).iloc[0]
    assert band["lower"] < 0.3 and band["upper"] > 1.9


def test_figures_say_how_sure_they_are_and_what_they_leave_out(doubtful):
    model, X, _ = doubtful
    axes = model.plot_terms(residuals=True)
    assert axes[0].texts[-1].get_text() == "probability over 0.99"
    assert "(others)" in axes[0].figure.get_supxlabel()
    assert "Least probable" in model.plot_graph().texts[-1].get_text()
    steps = model.plot_prediction(X.iloc[0])
    assert "(others)" in [label.get_text() for label in steps.get_yticklabels()]
    assert f"{model.predict(X[:1])[0]:.4g}" in steps.get_title()


def test_chains_that_do_not_agree_warn(monkeypatch, doubtful):
    monkeypatch.setattr(chains, "disagreement", lambda *_: 0.19)
    monkeypatch.setattr(chains, "MOST_SWEEPS", 2)
    with pytest.warns(ConvergenceWarning, match="chains.*did not agree"):
        SpamRegressor(verbose=0).fit(doubtful[1].iloc[:, :4], doubtful[2])


def test_the_papers_estimator_has_no_probabilities(doubtful):
    _, X, y = doubtful
    model = SpamRegressor(basis="linear", criterion="bic").fit(X, y)
    assert model.summary()["probability"].isna().all() and not hasattr(model, "inclusion_")
    np.testing.assert_array_equal(model.pruned().predict(X[model.main_effects_]), model.predict(X))
    with pytest.raises(ValueError, match="only a smooth fit"):
        model.stand_ins("x0")


def test_the_long_tail_of_counts_does_not_feed_on_itself():
    fits = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(200, 20)), rng.poisson(np.exp(rng.normal(1, 1, size=200)))
        fits.append(VanishRegressor(family="poisson", verbose=0).fit(X, y))
    assert sum(bool(model.terms_) for model in fits) <= 1
