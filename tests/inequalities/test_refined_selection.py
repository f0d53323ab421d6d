import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.stats import chi2

import optmi
from optmi.inequalities.methods import registry
from optmi.inequalities.rms import table
from optmi.solvers.log import SolveLog
from tests.inequalities import plain_tests as plain

ROWS, PICKS = plain.correlated(80, [-2, 0.4, 5, 2.2, -0.5], seed=3), plain.picks(80, 60)
T, MATRIX = plain.t_values(ROWS), np.corrcoef(ROWS.T)
STATISTICS = ("mmm", "qlr", "aqlr", "max", "summax")


def by_t_test(t, kappa, equalities=0):
    return np.where((t <= kappa) | (np.arange(len(t)) >= len(t) - equalities), 0.0, np.inf)


def quantile(name, rows, phi, equalities=0, own=True, alpha=0.05):
    return plain.order_statistic(plain.bootstrap(name, rows, PICKS, phi, equalities, own)[0], alpha)


def test_table_one_is_the_papers(shared):
    for row in pd.read_csv(shared("rms_table_2008.csv")).itertuples():
        for delta in (row.delta_from, row.delta_to - 1e-6):
            assert (table.kappa(delta), table.eta(delta, 2)) == (row.kappa, row.eta1)
    assert [table.eta(1, p) for p in (3, 10, 11, 50)] == pytest.approx([0.05, 0.35, 0.39447, 1.35504])


@pytest.mark.parametrize(
    ("equalities", "delta_from", "kappa", "eta"),
    [(0, -0.7, 2.7, 0.075 + 0.14), (2, -0.55, 2.4, 0.113 + 0.05)],
)
def test_the_recommended_test(equalities, delta_from, kappa, eta):
    assert delta_from <= MATRIX[: 5 - equalities, : 5 - equalities].min() < delta_from + 0.05
    found = plain.model(ROWS, equalities).fit(resamples=PICKS).test(method="rms")
    assert found.statistic == pytest.approx(plain.statistic("qlr", T, MATRIX, equalities))
    expected = quantile("qlr", ROWS, by_t_test(T, kappa, equalities), equalities) + eta
    assert found.critical_value == pytest.approx(expected)
    notes = " ".join(found.notes)
    assert np.isnan(found.pvalue) and "no p-value" in notes and "is Table I's" in notes
    assert ("Equalities are always kept" in notes) == bool(equalities)


@pytest.mark.parametrize("name", STATISTICS)
@pytest.mark.parametrize("equalities", [0, 2])
def test_pa_has_each_resamples_matrix_and_gms_the_samples(name, equalities):
    rows = plain.correlated(80, T, rho=-0.9)  # a determinant below 0.012
    fit = plain.model(rows, equalities).fit(resamples=PICKS)
    for method, kappa in (("pa", np.inf), ("gms", np.sqrt(np.log(80)))):
        found = fit.test(method=method, statistic=name)
        draws = plain.bootstrap(
            name, rows, PICKS, by_t_test(T, kappa, equalities), equalities, method == "pa"
        )[0]
        assert found.statistic == pytest.approx(plain.statistic(name, T, np.corrcoef(rows.T), equalities))
        assert found.critical_value == pytest.approx(plain.order_statistic(draws, 0.05))
        assert found.pvalue == pytest.approx(np.mean(draws >= found.statistic))


def mmsc(name, t, kappa):
    def criterion(c):
        return plain.statistic(name, -np.array(c) * t / kappa, MATRIX) ** (2 if name == "max" else 1) - sum(c)

    return np.where(min(itertools.product((1, 0), repeat=len(t)), key=criterion), 0.0, np.inf)


@pytest.mark.parametrize("name", ["qlr", "max"])
@pytest.mark.parametrize(
    ("rule", "phi"),
    [
        (lambda xi: np.maximum(xi - 1, 0) ** 2, np.maximum(T / 1.5 - 1, 0) ** 2),
        (lambda xi: 0 if xi <= 2 else np.inf, by_t_test(T, 3)),
        ("shrink", np.maximum(T / 1.5, 0)),
        ("threshold", np.where(T <= 1.5, 0, T)),
        ("mmsc", None),
    ],
)
def test_each_selection_rule(name, rule, phi):
    found = (
        plain.model(ROWS).fit(resamples=PICKS, kappa=1.5).test(method="gms", statistic=name, selection=rule)
    )
    assert found.critical_value == pytest.approx(
        quantile(name, ROWS, mmsc(name, T, 1.5) if phi is None else phi, own=False)
    )


@pytest.mark.parametrize(
    "options",
    [{"alpha": 0.1}, {"statistic": "mmm"}, {"statistic": "max"}, {"kappa": 0.5}, {"selection": "threshold"}],
)
def test_outside_the_table_eta_is_simulated_or_refused(options):
    def test(rows):
        others = {key: value for key, value in options.items() if key != "kappa"}
        return plain.model(rows).fit(resamples=PICKS, kappa=options.get("kappa")).test(method="rms", **others)

    rows, name = ROWS[:, :3], options.get("statistic", "qlr")
    found, limit = test(rows), optmi.AsymptoticTest(MATRIX[:3, :3].round(2), **options)
    phi = np.where(T[:3] <= limit.kappa, 0, T[:3] if "selection" in options else np.inf)
    uncorrected, power = (
        quantile(name, rows, phi, alpha=options.get("alpha", 0.05)),
        2 if name == "max" else 1,
    )
    assert found.critical_value**power == pytest.approx(uncorrected**power + limit.size_correction)
    assert "is simulated" in " ".join(found.notes)
    with pytest.raises(optmi.InputError, match=r"limited to 10 inequalities, not 11.*'gms' or 'pa'"):
        test(plain.correlated(80, [0] * 11))


def test_past_the_table_the_test_is_refused():
    with pytest.raises(optmi.InputError, match="more than 50 inequalities"):
        plain.model(plain.correlated(80, [0] * 51)).fit().test(method="rms")
    with pytest.raises(optmi.InputError, match="where it adjusts the matrix"):
        plain.model(plain.correlated(80, [0] * 11, rho=0.9)).fit().test(method="rms", statistic="aqlr")


def test_one_inequality_is_the_t_test_and_equalities_alone_are_walds():
    one = plain.model(ROWS[:, :1]).fit(resampling="normal", draws=20_000).test(method="rms", alpha=0.1)
    assert one.statistic == pytest.approx(4) and one.critical_value == pytest.approx(
        chi2.isf(0.2, 1), rel=0.05
    )
    wald = plain.model(ROWS, 5).fit(resampling="normal", draws=20_000).test(method="rms")
    assert wald.statistic == pytest.approx(T @ np.linalg.solve(MATRIX, T))
    assert wald.critical_value == pytest.approx(chi2.isf(0.05, 5), rel=0.03)


def sparse_rows():
    """Two moments that are zero in all but a few rows, one of which they share."""
    rows = np.column_stack([ROWS, np.zeros((80, 2))])
    rows[[0, 1], 5], rows[[0, 2], 6] = (1, -2), (-1, 3)
    return rows


def test_constant_moments_and_singular_matrices_in_resamples_are_repaired_and_counted():
    rows = sparse_rows()
    found = plain.model(rows).fit(resamples=PICKS).test(method="pa", alpha=0.3)
    draws, singular = plain.bootstrap("qlr", rows, PICKS, np.zeros(7))
    assert found.critical_value == pytest.approx(plain.order_statistic(draws, 0.3))
    assert found.counts["resamples with a singular matrix"] == singular > 0
    assert found.counts["resamples with a constant moment"] == sum(
        (np.ptp(rows[b], axis=0) == 0).any() for b in PICKS
    )


@pytest.mark.parametrize("resampling", ["bootstrap", "normal"])
@pytest.mark.parametrize("equality", [False, True])
@pytest.mark.parametrize(
    "request_", ["gms qlr", "gms aqlr", "pa qlr", "pa aqlr", "rms qlr", "rms max", "sn2s max", "eb2s max"]
)
def test_the_searchs_shortcuts_decide_as_the_test_does(request_, equality, resampling):
    rows, (method, statistic) = sparse_rows(), request_.split()
    rows[:, :5] = plain.correlated(80, [1, 0.4, 2, 2.2, 0.5], rho=-0.85)
    fit = optmi.MomentInequalities(
        lambda w, theta: [w[f"m{j}"] - theta["a"] * (j in (0, 2)) for j in range(equality, 7)],
        {f"m{j}": rows[:, j] for j in range(7)},
        {"a": (-3, 3)},
        equalities=(lambda w, theta: [w["m0"] - theta["a"]]) if equality else None,
    ).fit(draws=200, resampling=resampling)
    (part,) = fit._procedure(registry.request(method, statistic)).shared.parts
    low, high = 0.11, 3.0
    for _ in range(22):  # bisection visits thetas ever closer to the edge, from both sides
        at = part.sample.at(np.array([middle := (low + high) / 2]))
        accepted = part.accepts(at, SolveLog())
        assert accepted == (not part.verdict(at, SolveLog()).reject)
        low, high = (middle, high) if accepted else (low, middle)
    assert 0.11 < low < high < 3


def interval(data, scale=1.0, shift=0.0, **options):
    def moments(w, theta):
        return [scale * (theta["mu"] - w["low"]), w["high"] - theta["mu"], w["higher"] - theta["mu"]]

    model = optmi.MomentInequalities(moments, data, {"mu": (shift - 5, shift + 5)})
    return model.fit(draws=100, **options).project(method="rms").conf_int().to_numpy() - shift


def test_an_interval_does_not_depend_on_frames_workers_or_units():
    data = {"low": ROWS[:, 0], "high": ROWS[:, 1], "higher": ROWS[:, 3]}
    expected = interval(data)
    assert (interval(pl.DataFrame(data)) == expected).all()
    assert (interval(pd.DataFrame(data), n_jobs=2) == expected).all()
    moved = {name: column + 1e6 for name, column in data.items()}
    assert interval(moved, scale=1e6, shift=1e6) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"selection": "MMSD"}, "Did you mean 'mmsc'"),
        ({"selection": lambda xi: xi}, "must be from 0 to inf"),
        ({"selection": lambda xi: np.exp(xi)}, "must be 0 wherever"),
        ({"selection": lambda xi: 1.0 * ((xi > 1) & (xi < 2))}, "never decrease"),
        ({"selection": lambda xi: 0.0}, "one value for each"),
        ({"selection": lambda xi, omega: xi}, "one argument"),
        ({"selection": "mmsc"}, "limit of 14"),
        ({"selection": "shrink", "method": "pa"}, "selects no moments"),
        ({"selection": "shrink", "method": "spur2"}, "own selection only"),
    ],
)
def test_a_bad_rule_is_refused(options, message):
    with pytest.raises(optmi.InputError, match=message):
        plain.model(plain.correlated(80, [0] * 15)).fit().test(**{"method": "gms"} | options)
