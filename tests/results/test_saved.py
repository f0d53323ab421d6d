"""A saved result loads as it was. The files in ``saved`` were written by earlier code, and are never written again."""

import json
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import optmi
from optmi.results import storage
from tests.results.every_kind import KINDS, NAME, results

SAMPLES = Path(__file__).parent / "saved"


def assert_same(found, expected):
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_exact=True, check_index_type=False)
        assert found.index.tolist() == expected.index.tolist()
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, check_exact=True)
    elif isinstance(expected, dict):
        assert list(found) == list(expected)
        assert_same(tuple(found.values()), tuple(expected.values()))
    elif isinstance(expected, tuple | list):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_equal(found, expected)


def drawn(ax):
    lines = [line.get_xydata().tolist() for line in ax.lines]
    paths = [path.vertices.tolist() for each in ax.collections for path in each.get_paths()]
    return str([lines, paths, [bar.get_bbox() for bar in ax.patches], ax.get_legend_handles_labels()[1]])


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_loads_with_the_same_tables(kind, tmp_path):
    result = results()[kind]
    result.save(tmp_path / "result.json")
    json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    loaded = optmi.load(tmp_path / "result.json")
    assert_same(loaded.summary().parts, result.summary().parts)
    assert loaded.summary() == result.summary() and loaded.summary().as_latex() == result.summary().as_latex()
    for name in set(dir(loaded)) - set(dir(optmi.SavedResult)) - set(vars(loaded)):
        assert_same(getattr(loaded, name), result.solves.table if name == "solves" else getattr(result, name))
    if hasattr(result, "conf_int"):
        assert_same(loaded.conf_int(), result.conf_int())
        assert optmi.table(loaded) == optmi.table(result)
        if kind not in ("GMMBootstrap", "Misspecification"):  # whose own pictures are of their draws
            assert drawn(loaded.plot()) == drawn(result.plot())
        assert loaded.plot().collections or loaded.plot().lines
    else:
        with pytest.raises(optmi.InputError, match="has no intervals"):
            loaded.conf_int()
    assert loaded.options and loaded.versions["numpy"] == np.__version__
    pickle.loads(pickle.dumps(loaded)).save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (tmp_path / "result.json").read_text()


def test_a_referee_sees_what_was_run_and_none_of_the_data(tmp_path):
    data = {"y": [1.5, 2.25, 0.123456, 4, 3, 1], "x": [0, 1, 0, 1, 1, 0]}
    fit = optmi.GMM.from_formula("y ~ 1 + x", data).fit(cov_type="mr")
    fit.bootstrap(draws=50, seed=11).test({"x": 1}, alpha=0.1).save(tmp_path / "test.json")
    loaded = optmi.load(tmp_path / "test.json")
    assert list(loaded.options)[-4:] == [
        "GMM.from_formula",
        "GMM.fit",
        "GMMFit.bootstrap",
        "GMMBootstrap.test",
    ]
    assert loaded.seed == 11 and loaded.options["GMM.fit"]["steps"] == 2 and loaded.kind == "GMMTest"
    assert loaded.options["GMM.from_formula"]["data"] == {
        "y": "<list of shape (6,)>",
        "x": "<list of shape (6,)>",
    }
    assert "0.123456" not in (tmp_path / "test.json").read_text()
    results()["Projection"].save(tmp_path / "set.json")
    assert optmi.load(tmp_path / "set.json").witnesses[NAME] == results()["Projection"].witnesses[NAME]


def test_moment_inequalities_keep_their_seed_their_options_and_their_region(tmp_path):
    def moments(w, theta):
        return {f"{name} {sign}": sign * (w[name] - theta[name]) + 0.2 for name in "abc" for sign in (1, -1)}

    data = dict(zip("abc", np.random.default_rng(0).normal(size=(3, 50))))
    model = optmi.MomentInequalities(moments, data, {"a": (-2, 2), "b": (-2, 2), "c": (0, 0)})
    fit = model.select(drop=["c 1"]).select(drop=["c -1"]).fit(draws=200, seed=5, kappa=2)
    region = fit.project(method="gms", alpha=0.1).region
    region.save(tmp_path / "region.json")
    loaded = optmi.load(tmp_path / "region.json")
    options = loaded.options
    assert loaded.seed == 5 and options["MomentInequalities.fit"]["kappa"] == 2
    assert options["InequalityFit.project"]["alpha"] == 0.1
    assert [each["drop"] for each in options.values() if "drop" in each] == [["c 1"], ["c -1"]]
    assert drawn(loaded.plot()) == drawn(region.plot())
    assert len(loaded.plot().collections[1].get_offsets()) == region.points["accepted"].sum() > 0
    fit.test([0, 0, 0]).save(tmp_path / "test.json")
    assert optmi.load(tmp_path / "test.json").kind == "TestResult"


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([("a", 1), ("b", 2.5)], name=None),
        pd.Index([("a", 1), "b"], tupleize_cols=False, name="mixed"),
        pd.date_range("2001-01-01", periods=2, tz="Europe/Paris"),
        pd.period_range("2001Q4", periods=2, freq="Q"),
        pd.Index([0.1, np.inf]),
    ],
)
def test_every_bit_and_any_label_survives(index):
    columns = {
        "a": [-0.0, 5e-324],
        "b": [np.nan, -np.inf],
        3: [2**62 + 1, 0],
        "d": ["", 0.1 + 0.2],
        "e": [True, False],
    }
    table = pd.DataFrame(columns, index)
    found = storage.decode(json.loads(json.dumps(storage.encode(table), allow_nan=False)))
    pd.testing.assert_frame_equal(found, table, check_exact=True, check_freq=False)
    assert found["a"].to_numpy().tobytes() == table["a"].to_numpy().tobytes()


def test_a_name_is_not_taken_for_a_kind():
    assert storage.decode(storage.encode({"$float": {"$": 1.0}})) == {"$float": {"$": 1.0}}


def unchecked(text):
    return json.dumps({key: value for key, value in json.loads(text).items() if key != "checksum"}).encode()


@pytest.fixture
def path(tmp_path):
    optmi.models.event_study([0.1, 1], np.eye(2), 1).project(method="cc").save(tmp_path / "result.json")
    return tmp_path / "result.json"


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: text[:-3], "cut short"),
        (lambda text: b"", "not a saved result"),
        (lambda text: b'{"lower": 1}', "not a saved result"),
        (lambda text: b"[" * 100_000, "not a saved result"),
        (lambda text: pickle.dumps([1]), "not a saved result"),
        (lambda text: text.replace(b'result": 1', b'result": 2'), "later format 2"),
        (lambda text: text.replace(b'"values": [-', b'"values": ['), "edited after it was saved"),
        (lambda text: unchecked(text).replace(b'"summary"', b'"other"'), "damaged.*summary"),
        (lambda text: unchecked(text).replace(b'"float64"', b'"os.system"'), "missing or was changed"),
        (lambda text: unchecked(text).replace(b'["intervals"', b'["print"'), "damaged.*picture"),
    ],
)
def test_a_bad_file(path, change, said):
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(optmi.InputError, match=said):
        optmi.load(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_wrote_again(path, encoding):
    before = optmi.load(path).summary()
    path.write_text(
        json.dumps(json.loads(path.read_text()), indent=2, ensure_ascii=False, sort_keys=True),
        encoding,
        newline="\r\n",
    )
    assert optmi.load(path).summary() == before


def test_a_bad_path(path):
    for action, where, said in [
        (optmi.load, path.parent / "absent.json", "No such file"),
        (optmi.load, 3, "a file's name"),
        (optmi.load(path).save, path.parent / "absent" / "a.json", "does not exist"),
        (optmi.load(path).save, path.parent, "Cannot write"),
    ]:
        with pytest.raises(optmi.InputError, match=said):
            action(where)


def test_a_save_that_fails_leaves_the_old_file(path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(optmi.InputError, match="No space"):
        optmi.models.event_study([0.2, 3], np.eye(2), 1).save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


EXPECTED = json.loads(
    (SAMPLES / "expected.json").read_text()
)  # taken from the results, before they were saved


@pytest.mark.parametrize("name", EXPECTED)
def test_a_sample_of_each_format_still_loads(name):
    loaded, expected = optmi.load(SAMPLES / f"{name}.json"), EXPECTED[name]
    assert loaded.summary().heading == expected["heading"]
    assert loaded.plot().has_data() and loaded.versions["optmi"]
    if expected["intervals"]:
        assert [list(map(float.hex, row)) for row in loaded.conf_int().to_numpy()] == expected["intervals"]
        assert "]" in optmi.table(loaded) and "tabular" in loaded.summary().as_latex()
