"""The criterion written out in full for cvxpy. Shares no code with the library."""

from functools import reduce
from itertools import combinations

import cvxpy as cp
import numpy as np


def marginal(x, basis, size):
    u = (x - x.min()) / np.ptp(x)
    orders = np.arange(1, size + 1)
    psi = np.cos(np.pi * u[:, None] * orders) if basis == "cosine" else (u[:, None] - 0.5) ** orders
    return psi - psi.mean(axis=0)


def orthonormal(phi):
    U, s, _ = np.linalg.svd(phi - phi.mean(axis=0), full_matrices=False)
    return U[:, s > 1e-9 * s[0]] * np.sqrt(len(phi))


def explicit_blocks(X, basis="linear", size=1, pair_size=1, pairs=None, max_order=2):
    """Every term's orthonormal block, on the min-max scale."""
    n, p = X.shape
    blocks = {(j,): orthonormal(marginal(X[:, j], basis, size)) for j in range(p)}
    pairs = list(combinations(range(p), 2)) if pairs is None else list(map(tuple, pairs))
    triples = combinations(range(p), 3) if max_order == 3 else []
    for term in pairs + [t for t in triples if set(combinations(t, 2)) <= set(pairs)]:
        margins = [marginal(X[:, j], basis, pair_size) for j in term]
        product = reduce(lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(n, -1), margins)
        blocks[term] = orthonormal(product)
    return blocks


def penalty(size, group_size, terms, ratio, heredity, factors):
    total = sum(ratio * factors.get(t, 1) * size(t) for t in terms if len(t) == 3)
    for pair in {pair for t in terms for pair in combinations(t, 2)}:
        own = [t for t in terms if set(pair) <= set(t)]
        total = total + ratio * factors.get(pair, 1) * group_size(own)
    for j in {j for t in terms for j in t if heredity or len(t) == 1}:
        own = [t for t in terms if j in t and len(t) < 3] if heredity else [(j,)]
        total = total + factors.get((j,), 1) * group_size(own)
    return total


def minimum(blocks, y, lam, ratio=1.0, heredity=True, factors=None, classes=False):
    """The least value of the criterion, by a conic solver."""
    n, K = len(y), len(np.unique(y)) if classes and len(np.unique(y)) > 2 else 1
    ends = np.cumsum([Q.shape[1] for Q in blocks.values()])
    rows = {t: np.arange(end - Q.shape[1], end) for (t, Q), end in zip(blocks.items(), ends)}
    theta = cp.Variable((ends[-1], K))
    eta = np.hstack(list(blocks.values())) @ theta + np.ones((n, 1)) @ cp.Variable((1, K))
    if not classes:
        loss = cp.sum_squares(y - eta[:, 0]) / 2
    elif K == 1:
        loss = cp.sum(cp.logistic(eta)) - y @ eta[:, 0]
    else:
        loss = cp.sum(cp.log_sum_exp(eta, axis=1)) - cp.sum(cp.multiply(np.eye(K)[y], eta))

    def group(terms):
        return cp.norm(theta[np.concatenate([rows[t] for t in terms])], "fro")

    total = penalty(lambda t: group([t]), group, blocks, ratio, heredity, factors or {})
    problem = cp.Problem(cp.Minimize(loss / n + lam * total))
    return problem.solve(solver="CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)


def objective(model, X, y, ratio=1.0, heredity=True, factors=None):
    """The criterion at a fitted model, from its public predictions alone."""
    effects = model.predict_terms(X)
    size = {
        tuple(int(name[1:]) for name in t): np.sqrt(
            np.sum(effects[":".join(t)].values ** 2) / len(y)
        )
        for t in model.terms_
    }
    if hasattr(model, "classes_"):
        loss = -np.log(model.predict_proba(X)[np.arange(len(y)), y]).mean()
    else:
        loss = np.mean((y - model.predict(X)) ** 2) / 2

    def group(terms):
        return np.linalg.norm([size[t] for t in terms])

    return loss + model.lambda_ * penalty(size.get, group, size, ratio, heredity, factors or {})
