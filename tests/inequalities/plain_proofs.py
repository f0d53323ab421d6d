"""Small models for the proofs, and the ends of a linear one by trying every selection with SciPy."""

import itertools

import numpy as np
from scipy import optimize

import optmi

REACH, DRAWS = 3.0, 200
STATISTICS = {
    "max": lambda violations: violations.max(axis=0, initial=0.0),
    "mmm": lambda violations: (violations**2).sum(axis=0),
}


def linear_model(x, slopes, equalities=0):
    """The moments x + slopes @ theta."""
    names, k = [f"b{at}" for at in range(slopes.shape[1])], len(slopes) - equalities

    def columns(w, theta):
        return [
            w["x"][:, j] + sum(a * theta[name] for a, name in zip(row, names)) for j, row in enumerate(slopes)
        ]

    return optmi.MomentInequalities(
        lambda w, theta: columns(w, theta)[:k],
        {"x": x},
        dict.fromkeys(names, (-REACH, REACH)),
        equalities=(lambda w, theta: columns(w, theta)[k:]) if equalities else None,
    )


def random_linear(seed, d, k, n=200, means=(0.02, 0.25)):
    """Slopes of length 1, and correlated, skewed noise. Gives the data, the slopes and some resamples."""
    rng = np.random.default_rng(seed)
    slopes = rng.normal(size=(k, d))
    noise = (rng.exponential(size=(n, k)) - 1) @ (np.eye(k) + rng.normal(size=(k, k)) / (2 * np.sqrt(k)))
    x = rng.uniform(*means, k) + noise / noise.std(axis=0)
    return x, slopes / np.linalg.norm(slopes, axis=1, keepdims=True), rng.integers(n, size=(DRAWS, n))


def enumerated_ends(x, slopes, resamples, statistic, alpha=0.05):
    """The GMS set is the union, over selections S, of the thetas with t <= kappa on S and a statistic within c(S)."""
    (n, k), d, score = x.shape, slopes.shape[1], STATISTICS[statistic]
    level, slope = np.sqrt(n) * x.mean(axis=0) / x.std(axis=0), np.sqrt(n) * slopes / x.std(axis=0)[:, None]
    draws = (np.sqrt(n) * (x[resamples].mean(axis=1) - x.mean(axis=0)) / x[resamples].std(axis=1)).T
    kappa, box, gains = np.sqrt(np.log(n)), [(-REACH, REACH)] * d, np.full((d, 2), -np.inf)
    for kept in map(np.array, itertools.product([False, True], repeat=k)):
        c = np.sort(score(np.maximum(-draws[kept], 0)))[int(np.ceil(len(resamples) * (1 - alpha))) - 1]
        rows = np.vstack([slope[kept], -slope])
        limits = np.concatenate([kappa - level[kept], level + (c if statistic == "max" else np.sqrt(c))])
        for at, side in itertools.product(range(d), range(2)):
            aim = np.eye(d)[at] * (2 * side - 1)
            found = optimize.linprog(-aim, rows, limits, bounds=box)
            if found.status:
                break
            if statistic == "mmm" and c > 0 and -found.fun > gains[at, side]:
                found.fun = _within_squares(aim, rows, limits, box, level, slope, c, found.x)
            gains[at, side] = max(gains[at, side], -found.fun)
    return gains * [-1, 1]


def _within_squares(aim, rows, limits, box, level, slope, c, point):
    """Kelley's cutting planes, for a sum of squared violations of at most c. inf if no theta has that."""
    while (length := np.linalg.norm(violations := np.maximum(-level - slope @ point, 0))) > np.sqrt(c) + 1e-6:
        rows = np.vstack([rows, -violations @ slope / length])
        limits = np.append(limits, np.sqrt(c) + violations @ level / length)
        found = optimize.linprog(-aim, rows, limits, bounds=box)
        if found.status:
            return np.inf
        point = found.x
    return -aim @ point


def enumeration_error(seed):
    """For one random model: how far the proved ends are from those, as a share of the width. 0 if both are empty."""
    rng = np.random.default_rng([seed, 1])
    d, statistic = rng.integers(1, 4), ("max", "mmm")[seed % 2]
    x, slopes, resamples = random_linear(
        seed, d, rng.integers(d + 1, 7), means=(rng.choice([-0.3, 0.02]), 0.25)
    )
    result = linear_model(x, slopes).fit(resamples=resamples).project(method="gms", statistic=statistic)
    expected = enumerated_ends(x, slopes, resamples, statistic)
    assert result.proved.all(axis=None) and result.empty == np.isinf(expected).all()
    if result.empty:
        return 0.0
    return max(
        np.abs((each.to_numpy() - expected).T / np.ptp(expected, axis=1)).max()
        for each in (result.conf_int(), result.outer)
    )
