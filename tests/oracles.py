"""Simulated problems, and their solutions by means that share no code with bigpen."""

import warnings
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from scipy.special import expit

import bigpen as bp

FAMILIES = ["linear", "logistic", "poisson", "cox"]


@dataclass
class Case:
    family: str
    X: np.ndarray
    y: np.ndarray
    event: np.ndarray | None = None
    weights: np.ndarray | None = None
    offset: np.ndarray | None = None
    C: np.ndarray | None = None
    strata: np.ndarray | None = None
    start: np.ndarray | None = None
    ties: str = "efron"

    @property
    def w(self):
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @property
    def shift(self):
        return np.zeros(len(self.y)) if self.offset is None else self.offset

    @property
    def outcome(self):
        shared = {"weights": self.weights, "offset": self.offset}
        if self.family == "cox":
            shared |= {"ties": self.ties, "strata": self.strata, "start": self.start}
            return bp.Cox(self.y, self.event, **shared)
        return getattr(bp, self.family.capitalize())(self.y, **shared)

    def fit(self, X=None, method=None, **keywords):
        keywords = {"cv": None, "tol": 1e-8, "n_lambdas": 8, "lambda_ratio": 0.1} | keywords
        X = self.X if X is None else X
        return (method or bp.regress)(X, self.outcome, covariates=self.C, **keywords)

    def link(self, fit, at=None, X=None):
        X = self.X if X is None else X
        return fit.predict(X, at=at, covariates=self.C, offset=self.offset).values

    def rows(self, keep):
        arrays = {k: v[keep] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)

    def scaled(self):
        mean = np.average(self.X, axis=0, weights=self.w)
        sd = np.sqrt(np.average((self.X - mean) ** 2, axis=0, weights=self.w))
        return (self.X - mean) / sd


def simulate(family, n=60, p=20, seed=0, extras=False, rho=0.4):
    rng = np.random.default_rng(seed)
    Z = np.sqrt(1 - rho) * rng.standard_normal((n, p)) + np.sqrt(rho) * rng.standard_normal((n, 1))
    eta = Z[:, :4] @ [0.8, -0.7, 0.5, -0.4]
    case = Case(family, Z * rng.uniform(0.5, 2, p) + rng.normal(0, 2, p), eta)
    if extras:
        case.weights, case.offset = rng.uniform(0.2, 3, n), rng.normal(0, 0.3, n)
        case.C = rng.normal(3, 2, (n, 2))
        eta = eta + case.offset + 0.2 * (case.C[:, 0] - 3)
    if family == "linear":
        case.y = 5 + eta + rng.standard_normal(n)
    elif family == "logistic":
        case.y = 1.0 * (rng.random(n) < expit(eta))
    elif family == "poisson":
        case.y = 1.0 * rng.poisson(np.exp(eta + 0.5))
    else:
        case.y = np.ceil(6 * rng.exponential(np.exp(-eta)))  # many ties
        case.event = 1.0 * (rng.random(n) < 0.7)
        if extras:
            case.strata = rng.integers(2, size=n)
            case.start = np.floor(case.y * rng.random(n) * (rng.random(n) < 0.5))
    return case


def penalties(p):
    """The three kinds of groups. The last four features are in no overlapping group."""
    return {
        "lasso": None,
        "groups": {f"g{j}": list(range(j, min(j + 3, p))) for j in range(0, p, 3)},
        "overlap": {f"g{j}": list(range(j, j + 5)) for j in range(0, p - 8, 2)},
    }


def group_lists(groups, p):
    lists = [sorted(set(members)) for members in (groups or {}).values()]
    return lists + [[j] for j in sorted(set(range(p)).difference(*lists))]


def risk_sets(case):
    """Each term of the partial likelihood: its weight, and every sample's weight in its sum."""
    n, w = len(case.y), case.w
    strata = np.zeros(n) if case.strata is None else case.strata
    start = np.full(n, -1) if case.start is None else case.start
    died = (case.event == 1) & (w > 0)
    for stratum, time in sorted(set(zip(strata[died], case.y[died], strict=True))):
        at_risk = (strata == stratum) & (start < time) & (case.y >= time)
        tied = died & (strata == stratum) & (case.y == time)
        for k in range(tied.sum()):
            gone = k / tied.sum() if case.ties == "efron" else 0
            yield w[tied].mean(), w * (at_risk - gone * tied)


def loss_and_residual(case, eta):
    w, y = case.w / case.w.sum(), case.y
    if case.family == "linear":
        return w @ (y - eta) ** 2 / 2, w * (y - eta)
    if case.family == "logistic":
        return w @ (np.logaddexp(0, eta) - y * eta), w * (y - expit(eta))
    if case.family == "poisson":
        return w @ (np.exp(eta) - y * eta), w * (y - np.exp(eta))
    value, residual = -(w * case.event) @ eta, w * case.event
    for weight, members in risk_sets(case):
        risk = members * np.exp(eta)
        value += weight * np.log(risk.sum()) / case.w.sum()
        residual = residual - weight * risk / risk.sum() / case.w.sum()
    return value, residual


def convex_loss(case, eta):
    """The loss, and the constraints that are part of it."""
    w, y = case.w / case.w.sum(), case.y
    if case.family == "linear":
        return w @ cp.square(y - eta) / 2, []
    if case.family == "logistic":
        return w @ (cp.logistic(eta) - cp.multiply(y, eta)), []
    if case.family == "poisson":
        return w @ (cp.exp(eta) - cp.multiply(y, eta)), []
    terms = list(risk_sets(case))
    weights, members = np.array([t[0] for t in terms]), np.array([t[1] for t in terms])
    sums, constraints = _log_sums(members, eta)
    return weights @ sums / case.w.sum() - (w * case.event) @ eta, constraints


def _log_sums(members, eta):
    """Variables that are at least log(members @ exp(η)), and the constraints that say so.

    Each entry of `members` would cost a cone. But risk sets are nested, so a row is written as the
    next row plus what it has more, wherever none of that is negative.
    """
    more = members - np.roll(members, -1, axis=0)
    builds_on_next = (more >= 0).all(axis=1) & (np.arange(len(members)) < len(members) - 1)
    own = np.where(builds_on_next[:, None], more, members)
    (rows, samples), chained = np.nonzero(own), np.flatnonzero(builds_on_next)
    sums = cp.Variable(len(members))
    parts = cp.hstack([eta[samples] + np.log(own[rows, samples]), sums[chained + 1]])
    rows = np.concatenate([rows, chained])
    is_part_of = np.arange(len(members))[:, None] == rows
    return sums, [is_part_of @ cp.exp(parts - sums[rows]) <= 1]


def convex_solve(case, linear_part, penalty, constraints=()):
    """The optimal objective and η, with the intercept, covariates and offset added here."""
    eta = linear_part + case.shift
    if case.family != "cox":
        eta = eta + cp.Variable()
    if case.C is not None:
        eta = eta + (case.C - case.C.mean(axis=0)) @ cp.Variable(case.C.shape[1])
    loss, of_loss = convex_loss(case, eta)
    problem = cp.Problem(cp.Minimize(loss + penalty), [*constraints, *of_loss])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve("SCS", eps=1e-10, max_iters=200_000)
    return problem.value, eta.value


def cvxpy_group_lasso(case, groups, lam, standardize=True):
    Z = case.scaled() if standardize else case.X - case.X.mean(axis=0)
    lists = group_lists(groups, Z.shape[1])
    gammas = [cp.Variable(len(members)) for members in lists]
    linear_part = sum(Z[:, members] @ gamma for members, gamma in zip(lists, gammas, strict=True))
    penalty = lam * sum(np.sqrt(gamma.size) * cp.norm(gamma) for gamma in gammas)
    return convex_solve(case, linear_part, penalty)


def assert_same_link(case, first, second, tolerance=1e-5):
    gap = first - second
    assert np.abs(gap - gap.mean() * (case.family == "cox")).max() < tolerance


def assert_optimal(case, fit, groups, tol, standardize=True):
    """Duality: no group's gradient is above its penalty, and the penalty paid is the gain."""
    n, p = case.X.shape
    Z, lists = case.scaled() if standardize else case.X, group_lists(groups, p)
    covariates = np.zeros((n, 0)) if case.C is None else case.C - case.C.mean(axis=0)
    for lam, objective in fit.path.objective.to_series().items():
        coef = fit.coef(lam).values
        eta = case.X @ coef + fit.intercept(lam) + case.shift
        eta += 0 if case.C is None else case.C @ fit.covariate_coef(lam).values
        loss, residual = loss_and_residual(case, eta)
        gradient = Z.T @ residual
        assert max(np.linalg.norm(gradient[g]) / len(g) ** 0.5 for g in lists) <= lam * (1 + tol)
        assert abs(residual.sum()) <= tol * lam
        assert np.all(abs(covariates.T @ residual) <= 1.5 * tol * lam * covariates.std(axis=0))
        gain = (case.X @ coef) @ (residual - residual.sum() * case.w / case.w.sum())
        assert abs(objective - loss - gain) <= tol * gain + 1e-12


def assert_agree(first, second, X, tolerance=1e-5):
    """Both are certified, and their linear predictors are the same at every λ."""
    np.testing.assert_allclose(first.path.lambda_, second.path.lambda_, rtol=1e-8)
    assert max(first.path.kkt.max(), second.path.kkt.max()) <= 1e-8
    for lam in first.path.lambda_.values:
        links = [X @ fit.coef(lam).values + fit.intercept(lam) for fit in (first, second)]
        assert np.abs(links[0] - links[1]).max() < tolerance
    if "cv_mean" in first.path:
        np.testing.assert_allclose(first.path.cv_mean, second.path.cv_mean, rtol=1e-6)


def genotypes(n, p, seed=0, missing=0.01):
    """Floats 0, 1, 2 and NaN. Runs of five variants are linked, and some alleles are rare."""
    rng = np.random.default_rng(seed)
    shared = np.repeat(rng.standard_normal((2, n, -(-p // 5))), 5, axis=2)[:, :, :p]
    liability = shared + rng.uniform(0.05, 0.8, p) * rng.standard_normal((2, n, p))
    calls = (liability > rng.uniform(-1, 2.3, p)).sum(axis=0).astype(float)
    calls[rng.random((n, p)) < missing] = np.nan
    return calls


def polygenic(family, n, p, seed=0, extras=False):
    """A case on imputed genotypes, and the genotypes with their missing calls."""
    case, calls = simulate(family, n, 4, seed, extras), genotypes(n, p, seed)
    signal = case.scaled()[:, :4]
    # Sort some variants by the features that made the outcome, so that they predict it.
    for k, j in enumerate(range(0, p, max(1, p // 12))):
        noisy = signal[:, k % 4] + np.random.default_rng(k).standard_normal(n)
        calls[np.argsort(noisy), j] = np.sort(calls[:, j])
    present = ~np.isnan(calls)
    means = case.w @ np.nan_to_num(calls) / (case.w @ present)
    case.X = np.where(present, calls, means)
    return case, calls


def write_bed(path, calls):
    """By bed-reader, which shares no code with the packed reader."""
    from bed_reader import to_bed

    to_bed(path, calls)
    return bp.read(path)
