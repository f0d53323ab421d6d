"""Bounds that the user computes. The truth is at a bound or, where the bounds cross, at their weighted mean."""

from functools import partial

import numpy as np

import optmi
from tests.levels.audit import Design, Outcome, cluster_sizes

DRAWS = 200


def design(rng):
    return (_means, _means, _few_treated, _rare_cell, _rare_outcome, _trimmed)[rng.integers(6)](rng)


def _tested(function, data, truth, false, **options):
    interval = optmi.Bounds(function, data, **options).fit(draws=DRAWS).project()
    pieces, (lower, upper) = interval.region.pieces, interval.conf_int().iloc[0]
    rejects = [not any(start <= value <= stop for start, stop in pieces) for value in (truth, false)]
    return Outcome(*rejects, upper - lower)


def _means(rng):
    """Each bound is a column's mean. Those on one side are tied."""
    G, unequal = int(rng.choice([10, 16, 25, 40, 200])), rng.random() < 0.4
    each, rho, width = int(rng.choice([1, 1, 4])), rng.choice([0, 0.7, 0.98]), int(rng.choice([-3, 0, 1, 6]))
    sizes = cluster_sizes(rng, G, 10, unequal)
    labels, se = np.repeat(np.arange(G), sizes), np.sqrt(0.25 * sizes @ sizes + sizes.sum()) / sizes.sum()
    lower, upper = -width * se / 2, width * se / 2

    def ask(rng):
        errors = (
            rng.normal(size=(len(labels), 1 + 2 * each)) + 0.5 * rng.normal(size=(G, 1 + 2 * each))[labels]
        )
        x = np.sqrt(rho) * errors[:, :1] + np.sqrt(1 - rho) * errors[:, 1:] + np.repeat([lower, upper], each)
        name = f"{'one pair' if each == 1 else 'several'}{', crossing' * (width < 0)}"
        arguments = {"x": x, "label": labels}, max(upper, 0), max(upper, 0) + 5 * se
        return {
            name: partial(_tested, lambda w: w["x"].mean(axis=0).reshape(2, -1), *arguments, cluster="label")
        }

    return Design(
        f"{G} {'un' * unequal}equal clusters; {each} a side, {width} errors apart, rho {rho}", ask, 300
    )


def _few_treated(rng):
    """A difference of means, give or take a known bias."""
    G, treated, bias = int(rng.choice([30, 50])), int(rng.choice([10, 15])), rng.choice([0, 1])
    labels = np.repeat(np.arange(G), cluster_sizes(rng, G, 10, unequal := rng.random() < 0.5))

    def bounds(w):
        gap = w["y"][w["d"] == 1].mean() - w["y"][w["d"] == 0].mean()
        return gap - bias, gap + bias

    def ask(rng):
        data = {"y": rng.normal(size=len(labels)) + rng.normal(size=G)[labels] / 2, "d": labels < treated}
        return {"few treated": partial(_tested, bounds, data, bias, bias + 1.2, cluster=labels)}

    return Design(f"{treated} of {G} {'un' * unequal}equal clusters treated, bias {bias}", ask, 300)


def _rare_cell(rng):
    """Manski's bounds on a probability, under an instrument whose most telling value is rare."""
    n, rows, seen = int(rng.choice([500, 2000])), rng.choice([20, 40]), np.array([0.5, 0.6, 0.9])
    shares = np.array([0.5, 0.5 - rows / n, rows / n])

    def bounds(w):
        cells = w["z"].astype(int)
        known, unknown = (
            np.bincount(cells, each, 3) / np.bincount(cells, minlength=3) for each in (w["y"], 1 - w["seen"])
        )
        return known, known + unknown

    def ask(rng):
        z = rng.choice(3, n, p=shares)
        shown = rng.random(n) < seen[z]
        data = {"z": z, "seen": shown, "y": shown * (rng.random(n) < (np.array([0.2, 0.25, 0.35]) / seen)[z])}
        return {"rare cells": partial(_tested, bounds, data, 0.45, 0.8)}

    return Design(f"{n} rows, about {rows} in the cell that binds", ask, 300)


def _rare_outcome(rng):
    """A probability is at most that in each of some cells. The one that binds often shows no event."""
    units, size = [(30, 1), (200, 1), (20, 10)][rng.integers(3)]
    events, each, elsewhere = rng.choice([1, 2, 4]), rng.choice([1, 3]), rng.choice([1, 3])
    p, labels = events / units, np.arange(4 * units * size) // size

    def bounds(w):
        return 0, [w["y"][w["z"] == cell].mean() for cell in range(each)]

    def ask(rng):
        z = rng.permutation(4 * units) % 4
        data = {"z": z[labels], "y": (rng.random(4 * units) < np.where(z, elsewhere * p, p))[labels]}
        return {"rare outcomes": partial(_tested, bounds, data, p, p + 12 / units, cluster=labels)}

    return Design(
        f"{events} events in {units} clusters of {size}, {each} cells, others {elsewhere}x", ask, 300
    )


def _trimmed(rng):
    """Lee's bounds. Treatment adds a share of the rows, whose outcomes are the lowest, and has no effect."""
    n, added = int(rng.choice([200, 1000])), rng.choice([0.1, 0.3])

    def bounds(w):
        treated, seen = w["d"] == 1, w["seen"] == 1
        y, control = np.sort(w["y"][treated & seen]), w["y"][~treated & seen].mean()
        kept = round(len(y) * min(seen[~treated].mean() / seen[treated].mean(), 1))
        return y[:kept].mean() - control, y[-kept:].mean() - control

    def ask(rng):
        d, rank = rng.random(n) < 0.5, rng.random(n)
        data = {"d": d, "y": rank, "seen": rank > 0.4 - added * d}
        return {"Lee": partial(_tested, bounds, data, 0.0, 2.5 / np.sqrt(n))}

    return Design(f"{n} rows, {added} added by treatment", ask, 300)
