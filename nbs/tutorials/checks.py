"""The self-checks of the course, shared by the lessons and their solutions.

Each has the name of its exercise. It tries the answer against the library, a numerical search or
a worked case, so reading it does not give the answer away.
"""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize, minimize_scalar
from scipy.stats import norm

from vanish_lib import SailRegressor, SpamRegressor
from vanish_lib.path.penalty import Penalty, penalty_value

Answer = Callable[..., Any]
CHECKS: dict[str, Callable[[Answer, np.random.Generator], None]] = {}


def verify(answer: Answer) -> None:
    "Raise unless `answer` solves the exercise of its name."
    __tracebackhide__ = True
    name = getattr(answer, "__name__", None)
    if name not in CHECKS:
        raise ValueError(
            "Pass the function itself, without calling it, under its exercise's name: "
            f"one of {', '.join(CHECKS)}."
        )
    CHECKS[name](answer, np.random.default_rng(0))
    print(f"{name}: correct.")


def check(answer: Answer) -> None:
    "As `verify`, but an exercise may be left unanswered."
    __tracebackhide__ = True
    try:
        verify(answer)
    except NotImplementedError:
        print(f"{answer.__name__}: not answered yet.")


def _exercise(test: Any) -> Any:
    CHECKS[test.__name__] = test
    return test


def _require(holds: Any, hint: str) -> None:
    __tracebackhide__ = True
    if not holds:
        raise AssertionError(hint)


def _same(got: Any, wanted: Any, hint: str, tol: float = 1e-5) -> None:
    __tracebackhide__ = True
    _require(got is not None, "The function returned nothing: it needs a return statement.")
    shapes = np.shape(got), np.shape(wanted)
    _require(shapes[0] == shapes[1], "The result has shape {}, and should have {}.".format(*shapes))
    error = np.max(np.abs(np.asarray(got, dtype=float) - wanted))
    _require(error <= tol, f"The result is off by {error:.3g}. {hint}")


def _same_terms(got: Any, wanted: list[tuple[Any, ...]], given: Any) -> None:
    __tracebackhide__ = True
    _require(got is not None, "The function returned nothing: it needs a return statement.")
    _require(
        sorted(map(tuple, got)) == sorted(wanted),
        f"For {given} the result should hold {wanted}, and holds {got}.",
    )


def _least(objective: Callable[[float], float], low: float, high: float) -> float:
    return minimize_scalar(objective, bounds=(low, high), options={"xatol": 1e-9}).x


# Lesson 1


def _cubic_spam(rng: np.random.Generator, **arguments: Any) -> tuple[Any, Any, SpamRegressor]:
    X = rng.uniform(-1, 1, (120, 5))
    X[:, 2] += 0.7 * X[:, 1]
    y = 3 + 2 * X[:, 1] ** 2 + np.sin(3 * X[:, 2]) + 0.3 * rng.normal(size=120)
    model = SpamRegressor(n_basis=3, scale="minmax", criterion=None, tol=1e-12, verbose=0)
    return X, y, model.set_params(**arguments).fit(X, y)


@_exercise
def shrink_curve(answer: Answer, rng: np.random.Generator) -> None:
    def objective(f: Any, P: Any, lam: float) -> float:
        return np.mean((P - f) ** 2) / 2 + lam * np.sqrt(np.mean(f**2))

    P = 2 * rng.normal(size=6)
    best = minimize(objective, P, args=(P, 0.3), tol=1e-10).x
    _same(answer(P.copy(), 0.3), best, "The norm is a root mean square, not a root sum.", 1e-4)
    _same(answer(P.copy(), 9.0), 0 * P, "A curve smaller than λ becomes zero; it never flips.")
    with np.errstate(all="ignore"):
        _same(answer(0 * P, 0.3), 0 * P, "A curve that is zero must not cause a division by zero.")


@_exercise
def first_lambda(answer: Answer, rng: np.random.Generator) -> None:
    X, y, model = _cubic_spam(rng, n_lambdas=2, lambda_min_ratio=0.5)
    _same(answer(X, y), model.path_.lambdas[0], "Is y centred? Which column is the first in?", 1e-4)


@_exercise
def backfit(answer: Answer, rng: np.random.Generator) -> None:
    X, y, model = _cubic_spam(rng, lambdas=[0.1])
    hint = "Add a curve back to the residual before smoothing, sweep again, and add the mean of y."
    _same(answer(X, y.copy(), 0.1), model.predict(X), hint, 1e-3)


# Lesson 2


@_exercise
def pure_interaction(answer: Answer, rng: np.random.Generator) -> None:
    grid = (np.arange(400) + 0.5) / 400
    u, v = (axis.ravel() for axis in np.meshgrid(grid, grid, indexing="ij"))
    values = answer(u, v)
    _require(np.shape(values) == u.shape, "Return one value for each point (u, v).")
    surface = np.reshape(values, (400, 400))
    _require(surface.std() > 1e-9, "A constant is not an interaction.")
    for axis, name in [(1, "u"), (0, "v")]:
        flat = surface.mean(axis=axis).std() < 0.01 * surface.std()
        _require(flat, f"Averaged over the other variable, the surface still changes with {name}.")


@_exercise
def vanish_penalty(answer: Answer, rng: np.random.Generator) -> None:
    pairs = list(combinations(range(4), 2))
    main, sizes, pair = rng.uniform(size=4), rng.uniform(size=6), np.zeros((4, 4))
    pair[np.triu_indices(4, 1)] = sizes
    table = Penalty(4, pair_ratio=1.5).weights(np.array([(j, -1) for j in range(4)] + pairs))
    wanted = 2 * penalty_value(np.append(main, sizes), table)
    hint = "A pair is in the groups of both its variables, but pays λ₂ once."
    _same(answer(main, pair + pair.T, 2.0, 3.0), wanted, hint)


@_exercise
def main_effect_size(answer: Answer, rng: np.random.Generator) -> None:
    for z, pair, hint in [
        (2.5, 0.0, "With no pair this is the soft-threshold."),
        (0.4, 0.0, "With no pair, a score under λ₁ stays out."),
        (0.4, 0.8, "Beside a pair there is no threshold, but there is still some shrinkage."),
        (2.5, 0.3, "Set the derivative to zero, and find the root between 0 and z."),
    ]:
        best = _least(lambda t, z=z, c=pair: (t - z) ** 2 / 2 + 0.9 * np.sqrt(t**2 + c), 0, z)
        _same(answer(z, pair, 0.9), best, hint, 1e-4)


# Lesson 3


@_exercise
def update_gamma(answer: Answer, rng: np.random.Generator) -> None:
    x = 3 * rng.normal(size=40)
    for slope, t in [(1, 0.5), (-1, 0.5), (0.1, 5.0)]:
        R = slope * x + rng.normal(size=40)
        best = _least(lambda g, R=R, t=t: np.mean((R - g * x) ** 2) / 2 + t * abs(g), -5, 5)
        _same(answer(x, R, t), best, "x is not standardised; and γ can be negative, or zero.")
    with np.errstate(all="ignore"):
        _same(answer(0 * x, R, 0.5), 0.0, "When a parent is out, x is zero, and so is γ.")


def _trial(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.Series]:
    X = pd.DataFrame(rng.normal(size=(300, 4)), columns=["age", "marker", "weight", "dose"])
    return X, X.weight + X.dose * (2 + X.marker) + 0.3 * rng.normal(size=300)


@_exercise
def exposure_effect(answer: Answer, rng: np.random.Generator) -> None:
    X, y = _trial(rng)
    y += X.marker
    model = SailRegressor(exposure="dose", basis="linear", criterion="bic", verbose=0).fit(X, y)
    given = X.copy()
    got = answer(model, given, "dose", -1.0, 2.0)
    _require(given.equals(X), "Leave the caller's table as it was: X.assign makes a copy.")
    low, high = (model.predict_terms(X.assign(dose=e)).filter(like="dose") for e in (-1.0, 2.0))
    _same(got, (high - low).sum(axis=1).to_numpy(), "Change only the exposure, from low to high.")


@_exercise
def trial_model(answer: Answer, rng: np.random.Generator) -> None:
    model = answer()
    _require(isinstance(model, SailRegressor), "Return a SailRegressor, not yet fitted.")
    _require(model.exposure in ("dose", 3), "The exposure is the column 'dose'.")
    _require(model.heredity == "weak", "Strong heredity forbids an interaction with one parent.")
    model.fit(*_trial(rng))
    kept = model.at(model.path_.lambdas[0]).main_effects_
    _require({"age", "dose"} <= set(kept), f"At the largest λ the model has only {kept}.")
    _require(("marker", "dose") in model.terms_, f"The model missed marker:dose: {model.terms_}.")


# Lesson 4


@_exercise
def hiding_coefficient(answer: Answer, rng: np.random.Generator) -> None:
    A, others = rng.normal(size=(4, 4)), rng.normal(size=3)
    last = answer(A @ A.T, others.copy())
    _require(np.isscalar(last), "Return one number.")
    signal = A.T @ np.append(others, last)  # the columns are A z, for independent normals z
    _same(A[-1] @ signal, 0.0, "That is the last column's covariance with y. Its variance isn't 1.")


@_exercise
def candidates(answer: Answer, rng: np.random.Generator) -> None:
    mains, pairs = [(0,), (2,), (5,)], [(0, 2), (0, 5), (2, 5)]
    for active, wanted in [
        (mains[:1], []),
        (mains, pairs),
        (mains + pairs[:2], pairs),
        (mains + pairs, [*pairs, (0, 2, 5)]),
        ([(0,), (0, 2)], []),
    ]:
        _same_terms(answer(set(active)), wanted, active)


@_exercise
def shared_length(answer: Answer, rng: np.random.Generator) -> None:
    z, lambdas = np.tile([1.0, -1.0], 10), np.array([1.0, 0.8, 0.6, 0.4, 0.2])
    for scores, wanted, hint in [
        ([0.1, 0.1, 0.1, 0.5, 0.5], 3, "The score is a mean over the rows."),
        ([0.1, -0.9, 0.1, 0.1, 0.5], 1, "Stop at the first failure, of either sign."),
        ([0.1, 0.1, 0.1, 0.1, 0.1], 5, "If the candidate never wants in, all is shared."),
        ([1.5, 0.1, 0.1, 0.1, 0.1], 0, "The candidate may want in at the very first λ."),
    ]:
        _same(answer(z, np.outer(scores, z) + rng.normal(size=(5, 1)), lambdas), wanted, hint)


# Lesson 5


@_exercise
def irrepresentable(answer: Answer, rng: np.random.Generator) -> None:
    X = rng.normal(size=(50, 4))
    X[:, 2] += X[:, 0]
    X[:, 1], X[:, 3] = 0.7 * X[:, 0] + 0.6 * X[:, 2], 0.2 * X[:, 2] - 0.1 * X[:, 0]
    hint = "Regress each other column on all the true ones, then apply the signs."
    for signs, wanted in [([1, 1], 1.3), ([-1, -1], 1.3), ([1, -1], 0.3)]:
        _same(answer(X, [0, 2], np.array(signs)), wanted, hint)


@_exercise
def noise_lambda(answer: Answer, rng: np.random.Generator) -> None:
    for n, p, sigma in [(100, 10, 1.0), (400, 5000, 3.0)]:
        lam = answer(n, p, sigma)
        _require(np.isscalar(lam), "Return one number.")
        chance = (1 - 2 * norm.sf(lam, scale=sigma / np.sqrt(n))) ** p
        _require(
            0.94 < chance < 0.96,
            f"With n={n}, p={p} and σ={sigma} all columns stay out with chance {chance:.3f}. "
            "A score of either sign lets a column in.",
        )


@_exercise
def pair_bound(answer: Answer, rng: np.random.Generator) -> None:
    hint = "With ratio=1 the result should be the lesson's table, for γ = 1/5."
    for absent, square in enumerate([1 + 8 / 5, 1 / 4 + 2 / 5, 1 / 9 + 8 / 45]):
        _same(answer(absent, 4, 1, 1.0), square**-0.5, hint)
    _same(answer(1, 7, 2, 1e9), np.sqrt(9 / 2), "The ratio is in the true pairs' prices too.")
    _same(answer(1, 7, 0, 2.5), 3.5, "The ratio is in the absent pair's threshold.")


# Lesson 6


@_exercise
def kkt_distance(answer: Answer, rng: np.random.Generator) -> None:
    for theta, q, wanted, hint in [
        ([0, 0], [0.6, -0.8], 0.0, "At zero, every point of the ball is a subgradient."),
        ([0, 0], [3, 4], 3.0, "At zero, measure the distance to the ball."),
        ([3, 4], [1.2, 1.6], 0.0, "Away from zero, the subgradient has length λ."),
        ([0, 5], [0, 0.5], 1.5, "Away from zero, inside the ball is not good enough."),
        ([0, 5], [2, 0], np.sqrt(8), "Away from zero, q must also point along θ."),
    ]:
        _same(answer(np.array(theta, float), np.array(q, float), 2.0), wanted, hint)


@_exercise
def best_share(answer: Answer, rng: np.random.Generator) -> None:
    def larger_load(share: float, g1: float, g2: float, excess: float) -> float:
        return max(np.hypot(g1, share * excess), np.hypot(g2, (1 - share) * excess))

    for given, hint in [
        ((0.9, 0.9, 1.5), "Variables that are alike share equally."),
        ((0.9, 0.2, 1.5), "Make the two loads equal. The pulls in a load add as squares."),
        ((0.9, 0.2, 0.3), "A share cannot be negative."),
        ((0.1, 0.8, 0.4), "A share cannot be more than 1."),
    ]:
        _same(answer(*given), _least(lambda s, given=given: larger_load(s, *given), 0, 1), hint)


@_exercise
def lasso_gap(answer: Answer, rng: np.random.Generator) -> None:
    X = np.array([[-1.0, -1], [-1, 1], [1, -1], [1, 1]])
    y = X @ [-2.0, 0.5] + X[:, 0] * X[:, 1]
    for theta, lam, wanted, hint in [
        ([-1, 0], 1.0, 0.0, "This is the minimum. The pull and the norms are means over the rows."),
        ([0, 0], 1.0, 21 / 32, "Divide the residual by s. A pull of either sign counts."),
        ([0, 0], 3.0, 0.0, "The scale s is never below 1."),
        ([-2, 0.5], 1.0, 2.5, "The objective includes the penalty."),
    ]:
        _same(answer(X, y, np.array(theta, float), lam), wanted, hint)


# Lesson 7


@_exercise
def ridge_edf(answer: Answer, rng: np.random.Generator) -> None:
    B = np.array([[-1.0, -1], [-1, 1], [1, -1], [1, 1]])
    for functions, penalty, wanted, hint in [
        (B, [0, 0], 2.0, "With no penalty each function counts 1. Do not count an intercept."),
        (B, [4, 12], 0.75, "The penalty is added to BᵀB, which is a sum over rows, not a mean."),
        (B[:, [0, 0]], [2, 2], 0.8, "Correlated functions share their freedom: invert the matrix."),
    ]:
        _same(answer(functions, np.array(penalty, float)), wanted, hint)


@_exercise
def best_tau(answer: Answer, rng: np.random.Generator) -> None:
    for z, hint in [
        ([1.5], "The variance of z is τ plus that of its noise, σ²/n."),
        ([1.0, -2.0, 0.1], "The functions share one τ, and the prior's mean is zero."),
        ([0.2, -0.3], "A variance cannot be negative."),
    ]:
        wanted = _least(lambda tau, z=z: -norm.logpdf(z, scale=np.sqrt(tau + 0.25)).sum(), 0, 5)
        _same(answer(np.array(z), 2.0, 16), wanted, hint, tol=1e-4)


@_exercise
def difference_se(answer: Answer, rng: np.random.Generator) -> None:
    V = np.array([[4.0, 3], [3, 9]])
    for here, there, wanted, hint in [
        ([1, 0], [0, 0], 2.0, "A standard error is the root of a variance."),
        ([1, 2], [1, 2], 0.0, "The two values share their coefficients, and so their errors."),
        ([1, 0], [0, 1], np.sqrt(7), "The coefficients' errors are correlated: use all of V."),
    ]:
        _same(answer(np.array(here, float), np.array(there, float), V), wanted, hint)
