"""What a user sees of a fit: closed forms, projections, invariance, draws, summaries and formulations."""

import pickle

import numpy as np
import pytest
from scipy import stats

import optmi
from tests import elsewhere
from tests.inequalities.examples import (
    REGRESSION_BOX,
    between,
    interval_data,
    interval_model,
    regression,
    regression_data,
)


@pytest.fixture(scope="module")
def fit():
    return interval_model(-0.1).fit(draws=200)


@pytest.fixture(scope="module")
def plane():
    return optmi.MomentInequalities(regression, regression_data(), REGRESSION_BOX).fit(draws=200)


@pytest.mark.parametrize("gap", [-0.8, 1.0])
def test_the_index_the_set_estimate_and_both_tests_in_closed_form(gap):
    data, fit = interval_data(gap), interval_model(gap).fit(draws=200)
    (low, high), (s, t) = data.mean(), data.std(ddof=0)
    found = fit.misspecification()
    assert found.estimate == pytest.approx((low - high) / (s + t))
    assert found.relaxation == max(found.estimate, 0)
    assert found.theta["mu"] == pytest.approx((low * t + high * s) / (s + t))
    assert found.binding == ("above", "below")
    assert (found.reject_correct, found.reject_misspecified) == (gap < 0, gap > 0)
    assert found.interval[0] <= found.lower_bound < found.estimate < found.upper_bound <= found.interval[1]
    reach = found.relaxation + np.sqrt(np.log(200) / 200)
    assert list(fit.identified_set().conf_int().loc["mu"]) == pytest.approx(
        [low - s * reach, high + t * reach], abs=1e-6
    )
    empty = fit.project(method="gms")
    assert (
        empty.empty == (gap < 0) == empty.conf_int().isna().all(axis=None) == ("is empty" in empty.summary())
    )
    assert not fit.project().empty


def test_spur2_is_gms_when_misspecification_is_ruled_out():
    fit = interval_model(1.5).fit(draws=200)
    assert fit.project().conf_int().equals(fit.project(method="gms", alpha=0.045).conf_int())
    assert "spur1" not in set(fit.project().solves.table["formulation"])


@pytest.mark.parametrize("method", ["spur2", "spur1", "gms"])
def test_the_pvalue_is_the_least_level_that_rejects(fit, method):
    for mu in (0.15, 0.2, -0.25):
        pvalue = fit.test([mu], method=method).pvalue
        for alpha in (0.01, 0.05, 0.1, 0.2, 0.4):
            found = fit.test([mu], method=method, alpha=alpha + 1e-6)
            assert found.reject == (pvalue <= alpha + 1e-6) == (found.statistic > found.critical_value)


def test_one_equality_gives_the_usual_interval():
    y = np.random.default_rng(0).normal(size=2000)
    model = optmi.MomentInequalities(
        None, {"y": y}, {"mu": (-1, 1)}, equalities=lambda w, t: w["y"] - t["mu"]
    )
    found = model.fit(draws=4000).project(method="gms").conf_int().loc["mu"]
    assert list(found) == pytest.approx(stats.norm.interval(0.95, y.mean(), stats.sem(y)), abs=0.002)


def test_an_equality_enters_spur_as_two_inequalities():
    data, box = interval_data(), {"mu": (-5, 5)}
    declared = optmi.MomentInequalities(
        lambda w, t: w["high"] - t["mu"], data, box, equalities=lambda w, t: t["mu"] - w["low"]
    )
    written = optmi.MomentInequalities(
        lambda w, t: [w["high"] - t["mu"], t["mu"] - w["low"], w["low"] - t["mu"]], data, box
    )
    first, second = (model.fit(draws=200) for model in (declared, written))
    assert first.misspecification().interval == pytest.approx(second.misspecification().interval)
    assert first.test([0.1], method="spur1").critical_value == pytest.approx(
        second.test([0.1], method="spur1").critical_value
    )


def test_no_free_parameter():
    data = interval_data(-0.5)
    plain = optmi.MomentInequalities(lambda w, t: [-w["low"], w["high"]], data, {}).fit(draws=200)
    fixed = optmi.MomentInequalities(between, data, {"mu": (0, 0)}).fit(draws=200)
    assert plain.test(method="gms").statistic == fixed.test({"mu": 0}, method="gms").statistic > 10
    assert plain.test(method="gms").reject and plain.test().reject
    assert plain.misspecification().estimate == pytest.approx(-data["high"].mean() / data["high"].std(ddof=0))
    assert plain.formulation("index").solve().objective == pytest.approx(plain.misspecification().estimate)
    assert list(fixed.project().conf_int().loc["mu"]) == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "statistic"), [("gms", "mmm"), ("gms", "max"), ("spur2", "mmm")])
def test_two_parameters_and_functions_of_them_against_a_grid(plane, method, statistic):
    targets = {
        "a": "a",
        "b": "b",
        "at 2": lambda t: t["a"] + 2 * t["b"],
        "ratio": lambda t: t["b"] / np.exp(t["a"]),
    }
    options = {"method": method, "statistic": statistic}
    found = plane.project(targets=targets, **options)
    grid = [{"a": a, "b": b} for a in np.linspace(-0.5, 2.5, 36) for b in np.linspace(-0.7, 1.6, 36)]
    accepted = [theta for theta in grid if not plane.test(theta, **options).reject]
    for label, target in targets.items():
        value = (lambda theta, name=target: theta[name]) if isinstance(target, str) else target
        (lower, upper), values = found.conf_int().loc[label], [value(theta) for theta in accepted]
        assert lower - 0.002 * (upper - lower) <= min(values) and max(values) <= upper + 0.002 * (
            upper - lower
        )
        assert [value(each) for each in found.witnesses[label]] == pytest.approx([lower, upper])
        assert not any(plane.test(each, **options).reject for each in found.witnesses[label])
    assert found.region.points["accepted"].sum() > 100
    assert found.region.plot().get_xlabel() == "a"


def test_a_set_in_two_pieces_shows_its_gap():
    model = optmi.MomentInequalities(
        lambda w, t: between(w, {"mu": t["x"] ** 2 - 4}), interval_data(), {"x": (-3, 5)}
    )
    found, (low, high) = (
        model.fit(draws=200).project(method="gms"),
        interval_model().fit(draws=200).project(method="gms").conf_int().loc["mu"],
    )
    near, far = np.sqrt([low + 4, high + 4])
    assert np.ravel(found.region.pieces) == pytest.approx([-far, -near, near, far], abs=1e-4)
    assert "gaps" in found.summary()


def test_separate_parts_are_found_in_three_dimensions():
    def moments(w, t):
        return [gap for x in (t["a"] ** 2 - 9, t["b"], t["c"]) for gap in between(w, {"mu": x}).values()]

    fit = optmi.MomentInequalities(moments, interval_data(), dict.fromkeys("abc", (-4, 7))).fit(draws=200)
    lower, upper = fit.project(method="gms", targets=["a"]).conf_int().loc["a"]
    assert lower == pytest.approx(-upper, abs=1e-3) and upper > 3


@pytest.mark.slow
def test_constraints_and_the_box_cut_the_set():
    def fit(constraints, box=REGRESSION_BOX):
        return optmi.MomentInequalities(regression, regression_data(), box, constraints=constraints).fit(
            draws=100
        )

    cut = fit(lambda t: {"disc": 1 - t["a"] ** 2 - t["b"] ** 2})
    found = cut.project(method="gms", targets={"norm": lambda t: t["a"] ** 2 + t["b"] ** 2})
    assert found.conf_int().loc["norm", "upper"] == pytest.approx(1, abs=1e-5)
    assert not cut.test(found.witnesses["norm"][1], method="gms").reject
    with pytest.raises(optmi.InputError, match="'disc'"):
        cut.test([2, 2])
    with pytest.raises(optmi.InputError, match="constraints"):
        fit(lambda t: t["a"] - 9).misspecification()
    boxed = fit(None, {"a": (-3, 1), "b": (-2, 3)}).project(method="gms")
    assert boxed.conf_int().loc["a", "upper"] == 1
    assert boxed.on_boundary.to_numpy().tolist() == [[False, True], [False, False]]
    assert "on boundary" in boxed.summary()


@pytest.mark.slow
@pytest.mark.parametrize(("moment", "unit", "shift"), [(1e6, 1e-6, 0), (1e-6, 1e6, 0), (1, 1, 1e6)])
def test_units_and_location_do_not_matter(moment, unit, shift):
    def answers(moment, unit, shift):
        data = regression_data()
        data[["low", "high"]] += shift
        box = {"a": ((shift - 3) * unit, (shift + 4) * unit)}
        moments = lambda w, t: [moment * m for m in regression(w, {"a": t["a"] / unit, "b": 0.2})]  # noqa: E731
        fit = optmi.MomentInequalities(moments, data, box).fit(draws=100)
        return [*fit.misspecification().interval, *(fit.project().conf_int().loc["a"] / unit - shift)]

    assert answers(moment, unit, shift) == pytest.approx(answers(1, 1, 0), abs=2e-4)


@pytest.mark.slow
def test_a_box_far_wider_than_the_set():
    def ends(width):
        model = optmi.MomentInequalities(
            regression, regression_data(), dict.fromkeys("ab", (-width, 2 * width))
        )
        return model.fit(draws=100).project(method="gms").conf_int().to_numpy()

    assert ends(1e6) == pytest.approx(ends(5), abs=5e-3)


@pytest.mark.slow
def test_one_seed_fixes_every_result():
    def answers(**options):
        fit = optmi.MomentInequalities(regression, regression_data(), REGRESSION_BOX).fit(draws=50, **options)
        return [
            *fit.misspecification().draws.to_numpy().ravel(),
            *fit.project(method="gms", targets=["a"]).conf_int().to_numpy().ravel(),
        ]

    assert answers(n_jobs=2) == answers() != answers(seed=1)


def test_a_second_question_reuses_the_searches(fit, monkeypatch):
    first = fit.misspecification(0.05)
    draws = first.draws
    monkeypatch.delattr("optmi.search.step.Steps.solve")
    assert fit.misspecification(0.2).draws.equals(draws)
    assert fit.misspecification(0.2).upper_bound < first.upper_bound


def test_results_print_plot_pickle_and_cannot_be_changed():
    name = "<b>$\\frac é\n_x$"
    model = optmi.MomentInequalities(
        lambda w, t: between(w, {"mu": t[name]}), interval_data(), {name: (-5, 5)}
    )
    fit = model.fit(draws=100)
    for result in (
        fit.misspecification(),
        fit.test([0.2]),
        fit.project(),
        fit.project().region,
        fit.identified_set(),
    ):
        assert "&lt;b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_()
        assert r"\textless{}b\textgreater{}\$" in result.summary().as_latex()
        result.plot().figure.canvas.draw()
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
        with pytest.raises(AttributeError):
            result.alpha = 0.5
    with pytest.raises(TypeError):
        fit.misspecification().theta[name] = 0
    ax = optmi.plot_intervals([fit.project(method="gms"), fit.project()])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["GMS 95%", "SPUR2 95%"]


def reported(fit):
    """Each formulation's keywords, and the number that the fit reports for it."""
    index, name = fit.misspecification(), next(iter(fit.misspecification().theta))
    yield "index", {}, index.estimate
    yield "relaxation", {}, index.relaxation
    for draw in (0, 7):
        yield "index-upper", {"draw": draw}, index.draws["upper"][draw]
        yield "index-lower", {"draw": draw}, index.draws["lower"][draw]
        yield "spur1", {"draw": draw}, fit._searches.robust.every.values[draw]
    for options in ({}, {"method": "gms", "statistic": "max"}):
        for side in ("lower", "upper"):
            yield (
                "projection",
                {"target": name, "side": side, **options},
                fit.project(**options).conf_int().loc[name, side],
            )


@pytest.mark.slow
@pytest.mark.parametrize("which", ["fit", "plane"])
def test_every_formulation_exports_and_solves_elsewhere(which, request, tmp_path):
    fit = request.getfixturevalue(which)
    for name, keywords, number in reported(fit):
        formulation = fit.formulation(name, **keywords)
        ours = formulation.solve().objective
        assert elsewhere.objective(formulation, tmp_path) == pytest.approx(ours, abs=1e-6), (name, keywords)
        # Variances that move with theta bend the simulated standard deviations, which the model holds straight.
        # It may then promise more than the definition attains, but never less.
        bent = which == "plane" and "draw" in keywords
        assert -(0.1 if bent else 5e-3) < ours - number < 5e-3, (name, keywords)
        assert f"{number:.10g}" in formulation.description
        linear = which == "fit" and (name != "projection" or "statistic" in keywords)
        assert formulation.kind == ("LP" if linear else "NLP")


def test_an_exported_projection_is_the_papers_program_with_none_of_the_searchs_aids(plane):
    model = plane.formulation("projection").model
    assert {"accepted", "kept", "critical_value"} <= set(model.component_map())
    assert not {"excess", "price", "selected", "tilt", "drift"} & set(model.component_map())


def test_an_edit_is_obeyed_and_leaves_the_fit_alone(fit, tmp_path):
    before, low = fit.misspecification().estimate, interval_data(-0.1)["low"]
    mine = fit.formulation("index")
    mine.model.theta["mu"].fix(-1)
    expected = (low.mean() + 1) / low.std(ddof=0)
    assert mine.solve().objective == pytest.approx(expected) == elsewhere.objective(mine, tmp_path)
    assert fit.formulation("index").solve().objective == pytest.approx(before)
    for call, hint in [
        (lambda: fit.formulation("Indx"), "'index'"),
        (lambda: fit.formulation("spur1", drow=1), "'draw'"),
    ]:
        with pytest.raises(optmi.InputError, match=f"Did you mean {hint}"):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["highs", "ipopt", "sqp", "slsqp", "cyipopt", "glpk", "cbc", "pounce"])
def test_a_whole_fit_by_each_solver(solver, need):
    def answers(solver):
        fit = interval_model(-0.1).fit(draws=20, solver=solver)
        interval = fit.project(statistic="max", alpha=0.2)
        return [*fit.misspecification(0.2).interval, *interval.conf_int().loc["mu"]], interval.solves.table

    (found, table), (expected, _) = answers(need(solver)), answers("auto")
    assert found == pytest.approx(expected, abs=1e-3)
    assert table.groupby("solver")["solves"].sum()[solver] >= 0.9 * table["solves"].sum()


def test_a_solver_for_each_formulation_and_an_unsuitable_one():
    table = interval_model().fit(draws=40, solver={"index": "ipopt"}).misspecification().solves.table
    assert (
        dict(zip(table["formulation"], table["solver"])).items()
        >= {"index": "ipopt", "index-upper": "daqp"}.items()
    )
    model = optmi.MomentInequalities(regression, regression_data(), REGRESSION_BOX)
    ours, theirs = (model.fit(draws=40, solver=each).misspecification() for each in ("auto", "highs"))
    assert theirs.estimate == pytest.approx(ours.estimate, abs=1e-5)  # HiGHS takes the search's steps
    with pytest.raises(optmi.SolverError, match="solver='ipopt'"):
        model.fit().formulation("index").solve(solver="highs")  # but not the whole program


def test_a_solver_that_always_fails_costs_no_draw(fit):
    class Broken:
        name = "broken"

        def compile(self, model):
            return self

        def solve(self, params, start):
            return optmi.Solution("failed", message="on purpose")

    found = interval_model(-0.1).fit(draws=200, solver=Broken()).misspecification()
    assert found.draws.to_numpy() == pytest.approx(fit.misspecification().draws.to_numpy(), abs=2e-3)
    assert "index-upper" in set(
        found.solves.failures["formulation"]
    ) and "failed and were tried again" in found.summary().replace("\n", " ")


def test_an_end_that_the_range_sets_is_exactly_the_end_of_the_range():
    def moments(w, t):
        levels = [t[own] + 0.3 * t[other] ** 2 for own, other in ("ac", "ba", "cb")]
        return [1 + sign * (w["x"][:, j] - level) for j, level in enumerate(levels) for sign in (1, -1)]

    # With zero means, the moments hold where all three are 0, and where all three are -4.
    data = {"x": np.random.default_rng(0).normal(size=(200, 3))}
    fit = optmi.MomentInequalities(moments, data, dict.fromkeys("abc", (-4, 0))).fit(draws=100)
    found = fit.project(method="gms")
    assert found.conf_int().to_numpy().tolist() == [[-4, 0]] * 3
    for name, pair in found.witnesses.items():
        assert [witness[name] for witness in pair] == [-4, 0]
        assert not any(fit.test(witness, method="gms").reject for witness in pair)
    assert (
        "accepts, is 0." in fit.formulation("projection", method="gms", target="c", side="upper").description
    )
