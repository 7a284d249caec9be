"""Fits that span every estimator, family and norm, and what each of them gives.

`python tests/recorded.py NAME ...` records those fits afresh in recorded.json. Do that only for a
fit that a change is meant to alter.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import is_classifier

import vanish_lib

FILE = Path(__file__).with_name("recorded.json")
SHOWN = 6  # rows whose predictions are recorded

QUICK = dict(n_lambdas=12, lambda_min_ratio=0.05)
FOLDS = dict(cv=3, **QUICK)
TREE = dict(max_steps=4, max_active=12, cv=3, n_repeats=2, n_lambdas=30)

# By name: the method, the response, the estimator's arguments, and any changes to the table.
FITS = {
    "vanish": ("Vanish", "gaussian", {}),
    "vanish wide": ("Vanish", "gaussian", {}, "wide"),
    "vanish weighted": ("Vanish", "gaussian", dict(cyclic={"hour": 24}), "weights"),
    "vanish grouped": ("Vanish", "gaussian", dict(cv=3), "groups"),
    "vanish validated": ("Vanish", "gaussian", {}, "validation"),
    "vanish on dask": ("Vanish", "gaussian", {}, "dask"),
    "vanish given lambdas": ("Vanish", "gaussian", dict(lambdas=[0.2, 0.1, 0.05])),
    "vanish triples": ("Vanish", "gaussian", dict(max_order=3)),
    "vanish poisson": ("Vanish", "poisson", {}, "offset"),
    "vanish gamma": ("Vanish", "gamma", {}),
    "vanish cox": ("Vanish", "cox", {}),
    "vanish rare class": ("Vanish", "rare", {}),
    "vanish three classes": ("Vanish", "three", {}),
    "vanish basis": ("Vanish", "gaussian", dict(smooth=False, cv=3)),
    "vanish basis wide": ("Vanish", "gaussian", dict(n_basis=2, criterion="bic"), "wide"),
    "vanish basis triples": ("Vanish", "gaussian", dict(n_basis=2, max_order=3, **FOLDS)),
    "vanish basis classes": ("Vanish", "three", dict(n_basis=2, **FOLDS)),
    "vanish basis cox": ("Vanish", "cox", dict(n_basis=2, **FOLDS)),
    "vanish sweeps": ("Vanish", "gaussian", dict(n_basis=3, solver="paper", **FOLDS)),
    "vanish smoother": ("Vanish", "gaussian", dict(smoother="local_linear", **FOLDS)),
    "spin": ("Spin", "gaussian", {}),
    "spin tweedie": ("Spin", "tweedie", dict(power=1.3)),
    "spin classes": ("Spin", "two", {}, "offset"),
    "spin basis": ("Spin", "poisson", dict(n_basis=3, pair_ratio=[1, 2], **FOLDS), "offset"),
    "spam": ("Spam", "gaussian", dict(penalty_factor={"noise0": 0})),
    "spam proportions": ("Spam", "binomial", {}, "trials"),
    "spam counts on dask": ("Spam", "poisson", {}, "dask"),
    "spam classes": ("Spam", "two", {}, "wide"),
    "spam lasso": ("Spam", "gaussian", dict(basis="linear", criterion=None), "wide"),
    "spam basis": ("Spam", "gamma", dict(smooth=False, criterion="aic"), "weights"),
    "spam smoother": ("Spam", "two", dict(smoother="spline", criterion="gcv", n_lambdas=20)),
    "sail": ("Sail", "gaussian", dict(exposure="dose")),
    "sail arms": ("Sail", "poisson", dict(exposure="ward")),
    "sail classes": ("Sail", "two", dict(exposure="dose")),
    "sail basis": ("Sail", "gaussian", dict(exposure="dose", smooth=False, **FOLDS)),
    "sail weak": ("Sail", "two", dict(exposure="dose", heredity="weak", n_basis=3, **FOLDS)),
    "sail adaptive": ("Sail", "gaussian", dict(exposure="dose", adaptive=True, **FOLDS)),
    "backtracking": ("Backtracking", "gaussian", {}, "wide"),
    "backtracking levels": ("Backtracking", "gaussian", TREE | dict(max_order=3, screen=2)),
    "backtracking cox": ("Backtracking", "cox", TREE),
    "backtracking classes": ("Backtracking", "three", TREE),
    "backtracking basis": ("Backtracking", "gaussian", TREE | dict(base="spam", n_basis=3)),
    "backtracking smooth": ("Backtracking", "gaussian", dict(base="vanish")),
    "backtracking smooth classes": ("Backtracking", "two", dict(base="spam", max_steps=4)),
}


def table(rng, wide):
    n, noise = (60, 80) if wide else (300, 1)
    names = ["dose", "age", *(f"noise{j}" for j in range(noise))]
    X = pd.DataFrame(rng.normal(size=(n, len(names))), columns=names)
    eta = X["dose"] + np.sin(1.5 * X["age"]) + 0.7 * X["dose"] * X["age"]
    if not wide:
        X["hour"], X["ward"] = rng.uniform(0, 24, n), rng.choice(["east", "west", "north"], n)
        eta += 0.6 * np.cos(X["hour"] * np.pi / 12) + (X["ward"] == "east")
        X.loc[::13, "age"] = np.nan
    return X, eta.to_numpy()


def response(rng, kind, eta, trials):
    noisy, mean = eta + 0.5 * rng.normal(size=len(eta)), np.exp(eta / 2)
    time = rng.exponential(1 / mean)
    return {
        "gaussian": noisy,
        "poisson": rng.poisson(2 * mean),
        "gamma": rng.gamma(4, mean / 4),
        "tweedie": rng.poisson(mean) * rng.gamma(4, size=len(eta)),
        "binomial": rng.binomial(trials, mean / (1 + mean)) / trials,
        "cox": np.column_stack([np.minimum(time, 2).round(2), time < 2]),
        "two": np.where(noisy > 0, "ill", "well"),
        "rare": noisy > np.quantile(noisy, 0.93),
        "three": np.digitize(noisy, [-0.5, 1]),
    }[kind]


def fitted(name):
    """The fitted model, its table, and its response."""
    method, kind, arguments, *change = FITS[name]
    rng = np.random.default_rng(0)
    X, eta = table(rng, "wide" in change)
    trials = rng.integers(1, 9, len(X))
    y = response(rng, kind, eta, trials)
    given = {
        "weights": dict(sample_weight=rng.uniform(0.5, 2, len(X)) * (trials > 1)),
        "trials": dict(sample_weight=trials),
        "groups": dict(groups=np.arange(len(X)) // 10),
        "offset": dict(offset=rng.normal(0, 0.3, len(X))),
        "validation": dict(X_val=X, y_val=response(rng, kind, eta, trials)),
    }.get("".join(change), {})
    if kind in ("two", "rare", "three"):
        model = getattr(vanish_lib, f"{method}Classifier")(verbose=0, **arguments)
    else:
        family = {} if kind == "gaussian" else {"family": kind}
        model = getattr(vanish_lib, f"{method}Regressor")(verbose=0, **family, **arguments)
    rows = X
    if "dask" in change:
        import dask
        import dask.dataframe as dd

        with dask.config.set({"dataframe.convert-string": False}):
            rows = dd.from_pandas(X, 2)
    return model.fit(rows, y, **given), X, y


def results(name, model, X, y):
    """The model's terms, and by name its predictions, bands, intervals and path."""
    _, kind, _, *change = FITS[name]
    offset, some = {"offset": 0.1} if "offset" in change else {}, X[:SHOWN]
    summary, lambdas = model.summary().sort_values("term"), model.path_.lambdas
    errors = model.cv_results_["error"].to_numpy()
    early = model.at(lambdas[len(lambdas) // 2], 0.5)
    found = {
        "lambda": [model.lambda_, model.relax_, lambdas[0], lambdas[-1], len(lambdas)],
        "errors": errors[:: max(len(errors) // 8, 1)],
        "summary": summary[["importance", "enters_at", "edf", "evidence"]][:8],
        "score": model.score(X, y, **offset),
        "early": early.predict_terms(some[:1]).to_numpy()[:, :12],
        "early sizes": early.summary().sort_values("term")["importance"][:12],
    }
    predict = model.predict_proba if is_classifier(model) else model.predict
    found["predictions"] = predict(some, **offset)
    if summary["evidence"].notna().any():
        found["bands"] = [model.effect(t, some[1:3])["upper"] for t in model.terms_[:8]]
    if kind == "cox":
        found["survival"] = model.predict_survival(some, [0.5, 1.5])
    elif kind in ("gaussian", "poisson", "gamma", "tweedie") and model.criterion is not None:
        found["intervals"] = model.predict_interval(some, **offset)
    numbers = {key: [float(f"{v:.10g}") for v in np.ravel(own)] for key, own in found.items()}
    return {"terms": summary["term"].tolist(), **numbers}


if __name__ == "__main__":
    known = json.loads(FILE.read_text()) if FILE.exists() else {}
    known |= {name: results(name, *fitted(name)) for name in sys.argv[1:]}
    lines = (f"{json.dumps(name)}: {json.dumps(known[name])}" for name in FITS if name in known)
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
