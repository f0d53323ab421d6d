"""The five tests as their definitions read, in the user's own units, and models to try them on.

Nothing here lists vertices cleverly or traces a line: each number is a call of SciPy, or a loop over subsets.
"""

import itertools

import numpy as np
from scipy import linalg, optimize, stats

KINDS = ("plain", "nuisance", "singular", "equality", "hard", "sparse")


def model(seed, kind):
    """Arguments of ``LinearInequalities``. Theta = 0 is about at the edge of the identified set."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    rows, columns = int(rng.integers(4, 8)), 0 if kind == "plain" else int(rng.integers(1, 3))
    root = rng.normal(size=(rows, rows - 2 if kind == "singular" else rows + 1))
    slopes = rng.normal(size=(rows, 1 + columns))
    if kind == "sparse":
        slopes = rng.integers(-1, 2, size=slopes.shape).astype(float)
    if kind == "hard":
        root[: rng.integers(1, 4)] = 0.0
    slack = rng.exponential(2, size=rows) * rng.integers(2, size=rows)
    estimates = slack + root @ rng.normal(size=root.shape[1])
    if kind == "equality":
        estimates[1], root[1], slopes[1] = -estimates[0], -root[0], -slopes[0]
    nuisance = slopes[:, 1:] if columns else None
    return {"estimates": estimates, "variance": root @ root.T, "target": slopes[:, 0], "nuisance": nuisance}


def parts(given, value):
    y = given["target"] * value - given["estimates"]
    return y, np.zeros((len(y), 0)) if given["nuisance"] is None else given["nuisance"], given["variance"]


def _least(sign, column, X, limits):
    """The least of sign * c over (c, delta) with column * c + X delta <= limits, and the rows' multipliers."""
    found = optimize.linprog(
        [sign, *np.zeros(X.shape[1])],
        np.column_stack([column, X]),
        limits,
        bounds=(None, None),
        method="highs-ds",
        options={"presolve": False},
    )
    assert found.status in (0, 2, 3), found.message
    return (
        (found.fun, -found.ineqlin.marginals)
        if found.status == 0
        else ({2: np.inf, 3: -np.inf}[found.status], None)
    )


def eta(y, X, V):
    return _least(1, -np.sqrt(V.diagonal()), X, -y)


def conditional(y, X, V, alpha=0.05, cap=np.inf):
    """Eta and the critical value. With a cap, the hybrid's second stage."""
    statistic, g = eta(y, X, V)
    if g is None or g @ V @ g < 1e-12:
        return statistic, 1e-5
    s, b = np.sqrt(g @ V @ g), V @ g / (g @ V @ g)
    column, limits = b - np.sqrt(V.diagonal()), 1e-10 - (y - b * statistic)
    column[np.abs(column) < 1e-10] = 0.0
    lower, upper = _least(1, column, X, limits)[0], min(-_least(-1, column, X, limits)[0], cap)
    if statistic > cap:
        return statistic, cap
    return statistic, max(s * stats.truncnorm.ppf(1 - alpha, lower / s, upper / s), 0.0)


def rays(X):
    """Every h >= 0 with h'X = 0 whose support holds no other's."""
    found = []
    for size in range(1, X.shape[1] + 2):
        for used in map(list, itertools.combinations(range(len(X)), size)):
            basis = linalg.null_space(X[used].T, 1e-10) if X[used].any() else np.eye(size)
            if basis.shape[1] == 1 and (basis * np.sign(basis[0]) > 1e-10).all():
                found.append(np.zeros(len(X)))
                found[-1][used] = np.abs(basis[:, 0])
    return np.reshape(found, (-1, len(X)))


def chi_squared(y, X, V, alpha=0.05):
    """T, and the critical values of CC and RCC. The nuisance is eliminated, and every set of binding rows is tried."""
    values, axes = np.linalg.eigh(V)
    R, H = axes[:, values > 1e-10] * np.sqrt(values[values > 1e-10]), rays(X)
    A, floors = H @ R, H @ y
    if (floors <= 1e-9).all():
        return 0.0, 0.0, 0.0
    if optimize.linprog(np.zeros(R.shape[1]), -A, 1e-9 - floors, bounds=(None, None)).status == 2:
        return np.inf, 0.0, 0.0
    for used in itertools.chain(*(itertools.combinations(range(len(A)), n + 1) for n in range(R.shape[1]))):
        rows = A[list(used)]
        multipliers = np.linalg.lstsq(rows @ rows.T, floors[list(used)], rcond=1e-12)[0]
        u = multipliers @ rows
        slack = A @ u - floors
        if (multipliers >= 0).all() and (slack > -1e-8).all() and np.abs(slack[list(used)]).max() < 1e-8:
            break
    freedom = np.linalg.matrix_rank(A[slack < 1e-7], 1e-7)
    turn = np.linalg.norm(A, axis=1) - A @ u / np.linalg.norm(u)
    tau = (slack[turn > 1e-8] / turn[turn > 1e-8]).min(initial=np.inf) if freedom == 1 else 0.0
    return u @ u, *stats.chi2.isf([alpha, 2 * alpha * stats.norm.cdf(tau)], freedom)
