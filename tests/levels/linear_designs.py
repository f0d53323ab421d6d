"""Linear inequalities and event studies, whose variance is estimated from the clusters.

Each passes ``clusters=`` as the manual says to count them. The least favourable value has fewer draws than by default.
"""

from functools import partial

import numpy as np

import optmi
from tests.levels.audit import Design, Outcome, cluster_sizes

DRAWS = 2000


def design(rng):
    return (_event_study if rng.random() < 0.65 else _inequalities)(rng)


def _effective(sizes):
    return sizes.sum() ** 2 / (sizes @ sizes)


def _cluster_means(rng, sizes, root, skewed):
    """Of errors that share a normal shock within a cluster."""
    own = rng.normal(size=(sizes.sum(), len(root)))
    own = (np.exp(own) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1)) if skewed else own
    means = np.add.reduceat(own, np.cumsum(sizes) - sizes) / sizes[:, None]
    return (means + 0.3 * rng.normal(size=means.shape)) @ root.T


def _mean(values, sizes):
    """The mean over the rows, and its clustered variance with no correction."""
    shares = sizes / sizes.sum()
    scores = shares[:, None] * (values - shares @ values)
    return shares @ values, scores.T @ scores


def _root(size, rho):
    return np.linalg.cholesky(rho ** np.abs(np.subtract.outer(*[np.arange(size)] * 2)))


def _tested(build, truth, false):
    model = build()
    return Outcome(model.test(truth).reject, model.test(false).reject)


def _event_study(rng):
    G, unequal, skewed = int(rng.choice([10, 16, 25, 40, 80, 200])), rng.random() < 0.4, rng.random() < 0.4
    few = G >= 25 and rng.random() < 0.4
    treated = np.arange(G) < (rng.choice([5, 8]) if few else G / 2)
    before, after, rho = int(rng.choice([2, 4, 8])), int(rng.choice([1, 3])), rng.choice([0, 0.7])
    sizes, root = cluster_sizes(rng, G, 15, unequal), _root(before + after + 1, rho)
    weights = np.ones(after) / after if rng.random() < 0.5 else np.eye(after)[0]
    counts = [_effective(sizes[each]) for each in (treated, ~treated)]
    clusters = sum(counts) if 2 * min(counts) >= max(counts) else min(counts)
    se = 0.4 * np.sqrt(2 * (1 - rho) * (1 / counts[0] + 1 / counts[1]))

    # Each trend is on the edge of its restriction.
    time = np.arange(-before, after + 1)
    ratio, step, bend = rng.choice([0, 0.5, 1]), se * rng.choice([0, 6]), se * rng.choice([0, 0.1, 1])
    questions = {
        "event study, relative magnitudes": (
            "relative-magnitudes",
            ratio,
            ratio * time.clip(0) - (time < 0),
            step,
        ),
        "event study, smoothness": ("smoothness", bend, time * (time + 1) / 2, bend),
    }

    def ask(rng):
        means = _cluster_means(rng, sizes, root, skewed)
        changes = np.delete(means - means[:, [before]], before, axis=1)
        (one, V1), (other, V0) = (_mean(changes[each], sizes[each]) for each in (treated, ~treated))
        study = partial(
            optmi.models.event_study,
            variance=(V1 + V0) * G / (G - 1),
            pre_periods=before,
            target=weights,
            clusters=clusters,
            draws=DRAWS,
        )
        return {
            name: partial(
                _tested,
                partial(study, one - other + scale * np.delete(trend, before), restriction=kind, bound=bound),
                0.0,
                -4 * se,
            )
            for name, (kind, bound, trend, scale) in questions.items()
        }

    label = (
        f"{G} {'un' * unequal}equal clusters, {treated.sum()} treated, counted as {clusters:.1f}; {before} + {after} "
        f"periods, AR {rho}{', skewed' * skewed}; bounds {ratio} of {step / se:.0f} and {bend / se:.1f} errors"
    )
    return Design(label, ask, 200 if before > 4 else 300)


def _inequalities(rng):
    G, unequal, skewed = int(rng.choice([10, 16, 25, 40, 80, 200])), rng.random() < 0.4, rng.random() < 0.4
    rows, rho = int(rng.choice([2, 4, 8, 20])), rng.choice([-0.5, 0, 0.7])
    sizes, root = cluster_sizes(rng, G, 15, unequal), _root(rows, rho)
    nuisance = rng.normal(size=(rows, min(rng.integers(3), rows - 2)))
    nuisance -= nuisance.mean(axis=0)  # so that it cannot make every row slack
    se, binding = 0.4 / np.sqrt(_effective(sizes)), rows if nuisance.size else rng.choice([1, rows])
    slack = 10 * se * (np.arange(rows) >= binding)

    def ask(rng):
        estimates, variance = _mean(_cluster_means(rng, sizes, root, skewed), sizes)
        model = partial(
            optmi.LinearInequalities,
            estimates=estimates + slack,
            variance=variance * G / (G - 1),
            target=np.ones(rows),
            nuisance=nuisance,
            clusters=_effective(sizes),
            draws=DRAWS,
        )
        return {"linear inequalities": partial(_tested, model, 0.0, 3 * se)}

    label = (
        f"{G} {'un' * unequal}equal clusters; {rows} rows, {binding} binding, {nuisance.shape[1]} nuisance, "
        f"correlation {rho}{', skewed' * skewed}"
    )
    return Design(label, ask, 600)
