"""The entry game and the airline example."""

import importlib
import runpy
from pathlib import Path

import numpy as np
import pytest

import optmi
from tests import elsewhere

EXAMPLES = Path(__file__).parents[2] / "examples"
# Found apart from optmi, as is the index 0.0179923. The paper has 0.018.
MINIMISER = [-0.996, 0.301, 1.844, -1.275, 0.459, 0.455, 0.513, -1.356, 0.85]


@pytest.fixture(scope="module")
def airline():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(EXAMPLES)
        yield importlib.import_module("airline")


@pytest.fixture(scope="module")
def fit(airline, shared):
    return airline.declare(airline.read_airline(shared("airline.csv"))).fit(draws=40)


def run(name, *arguments, folder, patch):
    patch.chdir(folder)
    patch.setattr("sys.argv", [name, *arguments])
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")


@pytest.mark.slow
def test_the_index_here_and_from_the_exported_file(fit, tmp_path, need):
    found = fit.misspecification()
    assert found.estimate == pytest.approx(0.0179923, abs=5e-8)
    assert list(found.theta.values()) == pytest.approx(MINIMISER, abs=2e-3)
    assert found.on_boundary == ("rho",) and not found.searches_disagree
    need("pounce")
    assert elsewhere.objective(fit.formulation("index"), tmp_path) == pytest.approx(found.estimate, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "keywords"), [("index", {}), *(("index-upper", {"draw": b}) for b in (0, 7))]
)
def test_the_back_ends_agree_on_the_index_and_on_draws(fit, name, keywords, need):
    formulation, tight = fit.formulation(name, **keywords), optmi.Solver("sqp", ftol=1e-10)
    found = optmi.compare_solvers(formulation, ["ipopt", need("cyipopt"), *([tight] if keywords else [])])
    assert found["objective"].to_numpy() == pytest.approx(found["objective"].iloc[0], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("rho", "printed"), [(0, 0.023), (0.2, 0.021), (0.85, 0.018)])
def test_with_40_moments_the_index_is_the_papers(airline, shared, rho, printed):
    model = airline.declare(airline.read_airline(shared("airline.csv")), rho=(rho, rho))
    found = model.fit().influence({"line 3": lambda name: name.startswith("only OA enters, at least")})
    assert found.loc["line 3", "index"] == pytest.approx(printed, abs=5e-4)


def test_the_entry_game_holds_at_the_truth_for_any_rule_of_selection():
    rng = np.random.default_rng(0)
    x, shocks = rng.integers(2, size=40_000), rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 40_000).T
    a, b = 0.3 + 0.5 * x + shocks[0], 0.6 + shocks[1]
    truth = {"A constant": 0.3, "A x": 0.5, "A rival": -1.0, "B constant": 0.6, "B rival": -1.2, "rho": 0.4}
    a_first = (a > 1.0) | (a > 0) & (b <= 1.2)
    b_first = (b > 1.2) | (b > 0) & (a <= 1.0)
    for entry, tight in (
        ((a_first, b > 1.2 * a_first), "at least"),
        ((a > 1.0 * b_first, b_first), "at most"),
    ):
        data = {"x": x, "a": entry[0], "b": entry[1]}
        options = {"entry": {"A": "a", "B": "b"}, "covariates": {"A": {"x": "x"}}}
        model = optmi.models.entry_game(data, **options, parameters={k: (v, v) for k, v in truth.items()})
        violation = model.fit(draws=40).misspecification().moments["violation"]
        slack = violation.index.str.startswith("only") & ~violation.index.str.contains(tight)
        assert np.abs(violation[~slack]).max() < 3 / 200 and violation[slack].max() < -10 / 200


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"entry": {"A": "a"}}, "two firms"),
        ({"entry": {"A": "a", "B": "x"}}, "'x' must be 1 for entry"),
        ({"covariates": {"A": {"x": "x"}}}, "Make them discrete"),
        ({"parameters": {"A rival": (-1, 1)}}, "must not reach above 0"),
        ({"parameters": {"Rho": (0, 0.5)}}, "Did you mean 'rho'"),
    ],
)
def test_a_bad_entry_game(options, message):
    data = {"a": np.arange(100) % 2, "b": np.arange(100) % 3 == 0, "x": np.arange(100)}
    with pytest.raises(optmi.InputError, match=message):
        optmi.models.entry_game(data, **{"entry": {"A": "a", "B": "b"}} | options)


def test_the_solver_examples(airline, tmp_path, monkeypatch, capsys):
    run("export_models.py", folder=tmp_path, patch=monkeypatch)
    ours, plain = (line.split()[-1] for line in capsys.readouterr().out.splitlines()[-3:-1])
    assert ours == plain and len(list((tmp_path / "exported").iterdir())) == 12
    run("swap_solvers.py", folder=tmp_path, patch=monkeypatch)
    assert (
        capsys.readouterr().out.count(f"{float(ours[:-1]):.6f}") >= 9
    )  # four back ends, and five whole fits
