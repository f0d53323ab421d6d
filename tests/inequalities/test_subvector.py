"""The tests rcc and rsw, and calibrated projection."""

import itertools

import numpy as np
import pytest

import optmi
from tests.inequalities import examples, plain_subvector
from tests.inequalities.plain_proofs import REACH, linear_model, random_linear


def columns(x, **options):
    return optmi.MomentInequalities(lambda w, theta: w["x"], {"x": x}, {}, **options)


def curved(x):
    """Moments whose variances and gradients move with theta."""

    def moments(w, theta):
        a, b, x = theta["a"], theta["b"], w["x"]
        return [
            x[:, 0] + a * (1 + x[:, 1] / 3),
            x[:, 1] - np.exp(a + b) + 1,
            x[:, 2] + b - a * a,
            x[:, 3] - b + a / 2,
        ]

    return moments, optmi.MomentInequalities(moments, {"x": x}, dict.fromkeys("ab", (-1, 1)))


@pytest.mark.parametrize("seed", range(8))
def test_rcc_is_its_definition(seed):
    x = random_linear(seed, 1, 4, means=(-0.2, 0.3))[0]
    found = columns(x).fit().test(method="rcc")
    assert (found.statistic, found.critical_value) == pytest.approx(plain_subvector.rcc(x), abs=1e-6)
    assert found.reject == (found.pvalue < 0.05)


def test_rcc_takes_a_repeated_moment_and_an_equality():
    x = random_linear(0, 1, 3, means=(-0.2, -0.1))[0]
    once, twice = (columns(each).fit().test(method="rcc") for each in (x, x[:, [0, 1, 2, 0]]))
    assert (twice.statistic, twice.critical_value) == pytest.approx(
        (once.statistic, once.critical_value), abs=1e-5
    )
    equal = (
        optmi.MomentInequalities(None, {"x": x}, {}, equalities=lambda w, theta: w["x"])
        .fit()
        .test(method="rcc")
    )
    t = plain_subvector.t_values(x)
    assert equal.statistic == pytest.approx(t @ np.linalg.solve(np.corrcoef(x.T), t), rel=1e-5)
    assert equal.critical_value == pytest.approx(plain_subvector.hotelling(0.05, 3, len(x)))


@pytest.mark.parametrize(
    "ask", [lambda fit: fit.test([0], method="rcc"), lambda fit: fit.project(method="rcc")]
)
def test_rcc_refuses_a_variance_that_is_singular_for_lack_of_clusters(ask):
    data = {"x": np.random.default_rng(0).normal(size=(60, 12))}
    model = optmi.MomentInequalities(
        lambda w, theta: w["x"] - theta["a"], data, {"a": (-1, 1)}, cluster=np.arange(60) // 6
    )
    with pytest.raises(optmi.InputError, match="10 clusters are too few for rcc with 12 moments"):
        ask(model.fit())


@pytest.mark.filterwarnings("error")
def test_repeated_moments_do_not_count_against_the_rows_of_rcc():
    x = np.random.default_rng(0).normal(size=(30, 1))
    once, often = (columns(np.tile(x, count)).fit().test(method="rcc") for count in (1, 40))
    assert often.pvalue == pytest.approx(once.pvalue)


@pytest.mark.parametrize("statistic", ["max", "mmm"])
def test_rsw_is_its_definition(statistic):
    x, _, resamples = random_linear(1, 1, 6, means=(-0.15, 0.5))
    found = columns(x).fit(resamples=resamples).test(method="rsw", statistic=statistic)
    assert (found.statistic, found.critical_value) == pytest.approx(
        plain_subvector.rsw(x, resamples, statistic)
    )


@pytest.mark.slow
@pytest.mark.parametrize("linear", [True, False])
@pytest.mark.parametrize("method", ["rcc", "rsw"])
def test_an_interval_holds_every_accepted_point_of_a_grid(method, linear):
    x, slopes, resamples = random_linear(2, 2, 6)
    fit = (linear_model(x, slopes) if linear else curved(x)[1]).fit(resamples=resamples)
    found = fit.project(method=method)
    assert not any(fit.test(end, method=method).reject for pair in found.witnesses.values() for end in pair)
    (lower, upper), width = found.conf_int().to_numpy().T, np.ptp(found.conf_int().to_numpy(), axis=1)
    axes = np.clip(
        np.linspace(lower - 0.2 * width, upper + 0.2 * width, 30), *(-REACH, REACH) if linear else (-1, 1)
    )
    accepted = np.array(
        [each for each in itertools.product(*axes.T) if not fit.test(each, method=method).reject]
    )
    assert (lower - 0.01 * width <= accepted).all() and (accepted <= upper + 0.01 * width).all()
    assert (found.outer["lower"].to_numpy() <= accepted).all() and (
        accepted <= found.outer["upper"].to_numpy()
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize(("direction", "selection"), [((1, 0), "t"), ((1, -2), "t"), ((1, 0), "shrink")])
def test_a_calibrated_end_is_on_the_edge_of_the_set_by_the_definition(direction, selection):
    x, _, resamples = random_linear(2, 2, 4)
    (moments, model), target = curved(x), {"p": lambda t: direction[0] * t["a"] + direction[1] * t["b"]}
    found = model.fit(resamples=resamples).project(
        method="calibrated", targets=target, rho=3.0, selection=selection
    )

    def plain(theta):
        rows = lambda at: np.column_stack(moments({"x": x}, dict(zip("ab", at))))  # noqa: E731
        return plain_subvector.calibrated(rows, theta, [(-1, 1)] * 2, direction, resamples, 3.0, selection)

    for witness in found.witnesses["p"]:
        statistic, critical_value = plain(np.array(list(witness.values())))
        assert statistic == pytest.approx(critical_value, abs=5e-3) and statistic <= critical_value + 1e-5


@pytest.mark.slow
def test_calibration_shortens_the_projection_and_each_solver_agrees():
    x, slopes, resamples = random_linear(5, 3, 9)
    model, options = linear_model(x, slopes), {"method": "calibrated", "targets": ["b0"]}
    fit = model.fit(resamples=resamples)
    calibrated, joint = (fit.project(**options, rho=rho).conf_int().loc["b0"] for rho in (None, 0))
    assert joint["lower"] < calibrated["lower"] < calibrated["upper"] < joint["upper"]
    for draw in range(5):
        program = fit.formulation("calibration", target="b0", draw=draw)
        values = [program.solve(solver=each).objective for each in ("pivoting", "highs", "ipopt")]
        assert values == pytest.approx([values[0]] * 3, abs=1e-6)
    two = model.fit(resamples=resamples, n_jobs=2).project(**options).conf_int().loc["b0"]
    assert two.equals(calibrated)


@pytest.mark.parametrize("method", ["rcc", "rsw", "calibrated"])
def test_clusters_are_the_units(method):
    data = examples.interval_data(n=100)
    twice = optmi.MomentInequalities(
        examples.between,
        data.iloc[np.repeat(range(100), 2)],
        {"mu": (-5, 5)},
        cluster=np.repeat(range(100), 2),
    )
    found, expected = (
        each.fit(draws=200).project(method=method) for each in (twice, examples.interval_model(n=100))
    )
    assert found.conf_int().to_numpy() == pytest.approx(expected.conf_int().to_numpy(), abs=1e-6)
    assert found.proved.all(axis=None)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda fit: fit.project(method="calibrated", rho=-1), "rho"),
        (lambda fit: fit.project(method="gms", rho=1), "gms has none"),
        (lambda fit: fit.test([1, 0.5], method="rcc", statistic="max"), "Leave statistic out"),
        (lambda fit: fit.test([1, 0.5], method="rsw", selection="smooth"), "own first step"),
    ],
)
def test_bad_requests(ask, words):
    model = optmi.MomentInequalities(examples.regression, examples.regression_data(), examples.REGRESSION_BOX)
    with pytest.raises(optmi.InputError, match=words):
        ask(model.fit(draws=40))


@pytest.mark.parametrize("method", ["rsw", "calibrated"])
def test_a_time_series_is_refused(method):
    with pytest.raises(optmi.InputError, match="independent rows"):
        examples.interval_model().fit(resampling="block", block_length=4).project(method=method)
