"""Data as people hold it, and the errors that name a cause."""

import pickle
import runpy
from pathlib import Path

import cloudpickle
import numpy as np
import polars as pl
import pytest
from scipy import stats

import optmi
from optmi.models import interval_regressor
from tests.transport import plain

DATA, GAME = plain.interval_data(12), plain.game_data(12)


def numbers(model, theta):
    result = model.fit(draws=19).test(theta, alpha=0.2)
    return result.statistic, result.critical_value, result.pvalue


def test_frames_arrays_and_missing_rows_agree():
    expected = numbers(interval_regressor(DATA), 0.3)
    arrays = {name: DATA[name].to_numpy() for name in DATA}
    messy = DATA.astype({"y": "Float64", "lo": object}).assign(note="text").set_axis(list("abcdefghijkl"))
    for data in (arrays, pl.DataFrame(arrays), DATA.to_dict("list"), messy):
        assert numbers(interval_regressor(data), 0.3) == expected
    gaps = DATA.reindex([*range(5), 99, *range(5, 12)])
    model = interval_regressor(gaps, missing="drop")
    assert numbers(model, 0.3) == expected
    fit = model.fit(draws=19)
    for result in (fit, fit.test(1), fit.plan(1)):
        assert result.counts == {"rows dropped": 1} and "missing values: 1." in result.summary()
    with pytest.raises(optmi.InputError, match=r"'y'.*row 99"):
        interval_regressor(gaps)
    booleans = pl.DataFrame({name: GAME[name].to_numpy() > 0 for name in GAME})
    assert numbers(plain.game(booleans), -1) == numbers(plain.game(GAME), -1)


@pytest.mark.parametrize("discrepancy", ["otw", "oty"])
def test_units_and_shifts_change_nothing(discrepancy):
    def at(data, slope, **options):
        return numbers(
            interval_regressor(data, bounds=(slope, slope), discrepancy=discrepancy, **options), None
        )

    expected = pytest.approx(at(DATA, 0.3), rel=1e-6)
    assert at(DATA.assign(y=DATA["y"] * 1e6), 0.3e6, scale=1e6) == expected
    assert at(DATA.assign(lo=DATA["lo"] * 1e6, hi=DATA["hi"] * 1e6), 0.3e-6) == expected
    assert at(DATA * 1e-6, 0.3, scale=1e-6) == expected
    assert at(DATA + 1e7, 0.3, intercept=0.7e7) == expected


def test_a_game_ignores_the_units_of_its_covariates():
    far = {
        "a size": (5e-7, 5e-7),
        "b size": (5e-7, 5e-7),
        "a constant": (-49.5, -49.5),
        "b constant": (-49.5, -49.5),
    }
    moved = plain.ready_game(GAME.assign(size=GAME["size"] * 1e6 + 1e8), far)
    assert numbers(moved, (-1, -2)) == pytest.approx(numbers(plain.ready_game(GAME), (-1, -2)), rel=1e-6)


def test_merged_rows_keep_the_problem_small():
    fit = plain.ready_game(GAME.iloc[np.arange(24_000) % 12]).fit(draws=19)
    model = fit.formulation("worst-case").model
    assert len(model.sources) <= 10 and len(model.sinks) <= 10
    assert fit.test((-0.1, -0.1)).reject


def test_results_print_plot_and_pickle():
    model = interval_regressor(DATA.set_axis([f"<{k}>" for k in range(12)]), intercept=(-1, 1))
    fit = model.fit(draws=19)
    plan, result = fit.plan([0.2, 0]), fit.test({"slope": 0.2, "intercept": 0})
    assert "12 rows" in repr(model) and "OTW" in repr(fit) and "&lt;" in plan._repr_html_()
    assert plan.table["mass"] @ plan.table["cost"] == pytest.approx(result.statistic)
    assert sorted(plan.table["row"]) == sorted(model.data.index)
    assert len(plan.plot().collections[0].get_offsets()) == 12
    assert result.plot().get_xlabel() == "OTW statistic"
    assert pickle.loads(cloudpickle.dumps(fit)).test([0.2, 0]).pvalue == result.pvalue


def bounded(y):
    return optmi.IncompleteModel(
        {"y": y},
        {"top": (1, 2)},
        outcome="y",
        latent=stats.uniform(),
        interval=lambda u, x, t: (0 * u, t["top"] * u),
    ).fit(draws=19)


def test_an_outcome_that_one_theta_cannot_produce_rejects_it():
    fit = bounded([0.2, 0.1, 1.5])
    result = fit.test(1.2)
    assert (result.reject, result.statistic, result.pvalue) == (True, np.inf, 0.05)
    assert "No latent explains row 2" in result.notes[-1]
    assert fit.project(grid=5).conf_int().loc["top"].tolist() == pytest.approx([1.5, 2], abs=1e-3)


def coin(masses, y=(0, 1, 1)):
    return optmi.IncompleteModel({"y": y}, {}, outcome="y", support=[0, 1, 2], masses=lambda x, theta: masses)


def truncated(u, x, y, other, theta):
    return np.minimum((y["y"] - theta["slope"] * other["lo"] - u) ** 2, 1)


def cubic(u, x, theta):
    return x["lo"] + u**3, x["hi"] + u**3


WRONG = {
    r"lower end 'lo' is above the upper end 'hi' at row 'r3'": lambda: interval_regressor(
        DATA.assign(hi=DATA["hi"].mask(DATA.index == 3, -9)).rename(lambda k: f"r{k}")
    ),
    r"lower end of interval.*row 0 with slope = 1.5": lambda: plain.shifted(
        DATA, interval=lambda u, x, t: (u + 1, u)
    ),
    r"Row 4 has a = 2, b = \d, an outcome that the model can never": lambda: plain.ready_game(
        GAME.assign(a=GAME["a"].mask(GAME.index == 4, 2))
    ),
    r"Row 2 has y = 2, an outcome.*masses": lambda: coin({(0,): 0.5, (1,): 0.5}, [0, 1, 2]),
    r"can never produce, such as that of row 1": lambda: bounded([0.2, -1, 0.5]).project(grid=5),
    r"18 draws are too few.*draws=19": lambda: interval_regressor(DATA).fit(draws=18).test(1),
    r"99 draws are too few.*draws=999": lambda: interval_regressor(DATA).fit(draws=99).project(alpha=0.001),
    r"10,001 distinct rows.*groups=": lambda: interval_regressor(plain.interval_data(10_001)),
    r"10,001 distinct rows.*coarsen": lambda: plain.game(
        {"a": [0] * 10_001, "b": [1] * 10_001, "size": range(10_001)}
    ),
    r"at most 100 distinct": lambda: plain.game(plain.game_data(101, sizes=101)).fit(critical="exact"),
    r"1,002,001 arcs": lambda: interval_regressor(plain.interval_data(1001)).fit().formulation("transport"),
    r"needs finitely many": lambda: interval_regressor(DATA).fit(critical="exact"),
    r"only for OTW and OTE, not": lambda: plain.ready_game(GAME).fit(critical="parameter-free"),
    r"No valid critical value.*convex=True": lambda: plain.shifted(DATA, discrepancy=truncated),
    r"No valid critical value.*needs interval": lambda: plain.shifted(
        DATA, interval=None, discrepancy=truncated
    ),
    r"not convex in the outcome at row": lambda: (
        plain.shifted(DATA, discrepancy=truncated, convex=True).fit(draws=19).test(1)
    ),
    r"convex=True, but": lambda: plain.shifted(DATA, interval=cubic, convex=True).fit(draws=19).test(1),
    r"not monotone.*'oty'": lambda: (
        plain.shifted(DATA, interval=lambda u, x, t: (u**2, u**2 + 9)).fit(draws=19).test(1)
    ),
    r"not among those.*agree": lambda: (
        plain.shifted(DATA, latent_bounds=lambda y, x, t: (y["y"], y["y"])).fit(draws=19).test(1)
    ),
    r"infinite end": lambda: (
        plain.shifted(DATA, interval=lambda u, x, t: (u, np.inf), discrepancy="oty").fit().test(1)
    ),
    r"interval gives NaN at row": lambda: plain.shifted(DATA, interval=lambda u, x, t: (u * np.nan, u)),
    r"must return a pair": lambda: plain.shifted(DATA, interval=lambda u, x, t: u),
    r"Unknown covariate 'low'. Did you mean 'lo'": lambda: plain.shifted(
        DATA, interval=lambda u, x, t: x["low"]
    ),
    r"allows no outcome.*row 0": lambda: plain.game(GAME, allowed=lambda y, u, x, t: u[:, 0] > 5),
    r"neither True nor False": lambda: plain.game(GAME, allowed=lambda y, u, x, t: u[:, 0]),
    r"OTW and OTE need the latents": lambda: plain.game(GAME, discrepancy="otw"),
    r"sum to 0.9, not 1": lambda: coin({(0,): 0.5, (1,): 0.4}),
    r"negative probability": lambda: coin({(0,): 1.5, (1,): -0.5}),
    r"names the set \(0, 3\)": lambda: coin({(0, 3): 0.5, (1,): 0.5}),
    r"has only masses": lambda: coin({(0, 1): 1}).fit(points="sobol"),
    r"scipy.stats distribution": lambda: plain.shifted(DATA, latent="normal"),
    r"variance.*'ote'": lambda: plain.shifted(DATA, latent=stats.cauchy()),
    r"latent fails with slope = 0.*invalid": lambda: (
        plain.shifted(DATA, latent=lambda x, t: stats.norm(0, t["slope"])).fit(draws=19).test(0)
    ),
    r"points must have shape \(12,\)": lambda: interval_regressor(DATA).fit(points=np.zeros(11)),
    r"latents must have shape \(draws, 12, 2\)": lambda: plain.game(GAME).fit(latents=np.zeros((19, 12))),
    r"latents\[0, 0\] is not a finite": lambda: interval_regressor(DATA).fit(
        latents=np.full((19, 12), np.nan)
    ),
    r"Did you mean 'sobol'": lambda: interval_regressor(DATA).fit(points="Sobel"),
    r"Did you mean 'relaxation'": lambda: interval_regressor(DATA).fit(critical="relax"),
    r"Did you mean 'worst-case'": lambda: interval_regressor(DATA).fit().formulation("worst_case"),
    r"Did you mean 'draw'": lambda: interval_regressor(DATA).fit().formulation("worst-case", draws=1),
    r"Did you mean 'hi'": lambda: interval_regressor(DATA, upper="HI"),
    r"scale must be positive": lambda: interval_regressor(DATA, scale=(0, 2)),
    r"bounds of 'slope' are reversed": lambda: interval_regressor(DATA, bounds=(3, 1)),
    r"Did you mean 'a rival'": lambda: plain.ready_game(GAME, {"a rivals": (-1, 0)}),
    r"both signs": lambda: plain.ready_game(GAME, {"a rival": (-1, 1)}),
    r"'rho' must lie strictly between -1 and 1": lambda: plain.ready_game(GAME, {"rho": (0, 1)}),
}


@pytest.mark.parametrize("message", WRONG)
def test_bad_input_names_its_cause(message):
    with pytest.raises(optmi.InputError, match=message):
        WRONG[message]()


def test_a_group_too_large_to_share_a_task_still_gets_every_draw():
    u = np.random.default_rng(0).normal(size=(2, 1300))
    model = optmi.IncompleteModel(
        {"y": u[0], "x": np.arange(1300)},
        {},
        outcome="y",
        covariates="x",
        latent=stats.norm(),
        interval=lambda u, x, t: (u, u),
    )
    assert model.fit(points=u[1], latents=[u[1], u[1]]).simulated().tolist() == [0, 0]


@pytest.mark.slow
def test_the_example_runs_on_a_file(tmp_path, monkeypatch, capsys):
    rng = np.random.default_rng(0)
    markets = np.column_stack([rng.random((200, 3)), rng.integers(0, 2, (200, 2))])
    np.savetxt(tmp_path / "markets.csv", markets, delimiter=";")
    examples = Path(__file__).parents[2] / "examples"
    monkeypatch.syspath_prepend(examples)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["incomplete.py", "markets.csv", "--draws", "19"])
    runpy.run_path(str(examples / "incomplete.py"), run_name="__main__")
    assert " ".join(capsys.readouterr().out.split()).count("is in the identified set is rejected") == 2
    assert (tmp_path / "incomplete.png").stat().st_size > 0
