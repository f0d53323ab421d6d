"""Both entry games read their firms and ranges alike."""

import pytest

import optmi

DATA = {"a": [0, 1, 0, 1] * 6, "b": [0, 0, 1, 1] * 6, "pop": [0] * 12 + [1] * 12}
ENTRY = {"A": "a", "B": "b"}
both = pytest.mark.parametrize("game", [optmi.models.entry_game, optmi.models.incomplete_entry_game])


@both
def test_the_parameters_and_their_ranges(game):
    model = game(DATA, entry=ENTRY, covariates={"B": {"size": "pop"}}, parameters={"A rival": (-2, -1)})
    assert list(model.parameters.items()) == [
        ("A constant", (-10, 10)),
        ("A rival", (-2, -1)),
        ("B constant", (-10, 10)),
        ("B size", (-10, 10)),
        ("B rival", (-10, 0)),
        ("rho", (0, 0.85)),
    ]


@both
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"entry": {"A": "a"}}, "entry must map each of"),
        ({"entry": {"A": "a", "B": "a"}}, "share a column"),
        ({"covariates": {"b": {"size": "pop"}}}, "Unknown firm 'b'. Did you mean 'B'"),
        ({"covariates": ["pop"]}, "labels and columns"),
        ({"covariates": {"A": {"rival": "pop"}}}, "share a name"),
        ({"parameters": {"a Rival": (-1, 0)}}, "Did you mean 'A rival'"),
        ({"parameters": {"rho": 0}}, r"To fix it, use \(a, a\)"),
        ({"parameters": {"A rival": (-1, 1)}}, "above 0"),
    ],
)
def test_a_bad_declaration_names_its_cause(game, options, message):
    with pytest.raises(optmi.InputError, match=message):
        game(DATA, **{"entry": ENTRY} | options)
