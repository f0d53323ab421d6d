"""The examples read files as people and spreadsheets save them, or name the cause."""

import gzip
import importlib
import json
from pathlib import Path

import numpy as np
import pytest

import optmi

NAMES = ["lcc_presence", "oa_presence", "size", "lcc_enters", "oa_enters"]
ROWS = [
    [0.25, 0.5, 2100, 1, 1],
    [0.125, -0.75, 960.5, 0, 0],
    [0.5, 0.3, 1136, 0, 1],
    [0.01, 0.35, 733, 1, 0],
    [0.02, 0.38, 1193, 0, 1],
    [0.04, 0.36, 1212, 0, 0],
]
HEAD, *BODY = (",".join(map(str, row)) for row in [NAMES, *ROWS])


def text(*lines):
    return "".join(f"{line}\n" for line in lines)


CSV = text(HEAD, *BODY)
EUROPEAN = CSV.replace(",", ";").replace(".", ",")
LABELLED = text(f"{HEAD},market", *(f"{line},Málaga" for line in BODY))


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    return importlib.import_module


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "file"

    return save


SAME = {
    "plain": CSV,
    "no header": text(*BODY),
    "no header, spaces": text(*("  " + line.replace(",", "   ") for line in BODY)),
    "numbered columns": text("0,1,2,3,4", *BODY),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16 with tabs": CSV.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "code page": LABELLED.encode("cp1252"),
    "another code page": text("Рынки Ђѓ", HEAD, *BODY).encode("cp1251"),
    "a category named average": LABELLED.replace("Málaga", "average"),
    "windows lines": CSV.replace("\n", "\r\n") + "\x1a",
    "old mac lines": CSV.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "decimal commas with three places": EUROPEAN.replace("960,5", "960,500"),
    "commas in thousands": CSV.replace("2100", '"2,100"').replace("1136", '"1,136.00"'),
    "points in thousands": EUROPEAN.replace("2100", "2.100").replace("1136", "1.136,00"),
    "spaces in thousands": EUROPEAN.replace("2100", "2 100").replace("1136", "1\u202f136,0"),
    "apostrophes in thousands": CSV.replace(",", ";").replace("2100", "2'100").replace("1136", "1\u2019136"),
    "negatives in brackets": CSV.replace("-0.75", "(0.75)"),
    "trailing minus": EUROPEAN.replace("-0,75", "0,75-"),
    "numbers of the columns in brackets": text(HEAD, "(1),(2),(3),(4),(5)", *BODY),
    "full-width digits": CSV.replace("0.25", "\uff10\uff0e\uff12\uff15"),
    "a stray comma at a line's end": CSV.replace("1,1\n", "1,1,\n"),
    "separator line": "sep=;\n" + EUROPEAN,
    "quoted": text(*('"' + line.replace(",", '","') + '"' for line in [HEAD, *BODY])),
    "title and empty rows": text("Airline markets 2016,,,,", ",,,,", HEAD, *BODY[:2], "", ",,,,", *BODY[2:]),
    "title as wide as the table": text("Markets, entry, size, presence, by route", HEAD, *BODY),
    "comments": text("# saved, by hand, in May, twice", *BODY[:2], "#0.1,0.2,3,1,1", "# checked", *BODY[2:]),
    "header twice": text(HEAD, *BODY[:3], HEAD, *BODY[3:]),
    "typed header": text(" LCC presence, OA-presence, Size, LCC enters, OA enters", *BODY),
    "index column": text(f",{HEAD}", *(f"{at},{line}" for at, line in enumerate(BODY))),
    "other order": text(*(",".join(line.split(",")[::-1]) for line in [HEAD, *BODY])),
    "other order, by numpy": "# " + text(*(" ".join(line.split(",")[::-1]) for line in [HEAD, *BODY])),
    "commented header": "# " + text(*(",".join(line.split(",")[::-1]) for line in [HEAD, *BODY])),
    "true and false": CSV.replace(",1\n", ",TRUE\n").replace(",0\n", ",false\n"),
    "typographic minus": CSV.replace("-", "\u2212"),
    "pasted from a chat": text("```csv", HEAD, *BODY, "```"),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_numbers(example, saved, form):
    table = example("reading").read_airline(saved(SAME[form]))
    assert list(table) == NAMES and table.to_numpy().tolist() == ROWS


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,250", "2,100,000"], [1250, 2_100_000]),
        (["1.250", "-2.100.000"], [1250, -2_100_000]),
        (["1,250", "21,00,000"], [1250, 2_100_000]),
        (["1,250", "2100,125"], [1.25, 2100.125]),
        (["1.250", "0.125"], [1.25, 0.125]),
    ],
)
def test_one_cell_that_can_mean_only_one_thing_settles_the_rest(example, saved, cells, expected):
    table = example("reading").read_airline(saved(text(*(f"1;0;{cell};1;0" for cell in cells))))
    assert table["size"].tolist() == expected


REFUSED = {
    r"line 2: 'lcc_presence' holds '#N/A'": CSV.replace("0.25", "#N/A"),
    r"line 1: 'lcc_presence' holds '#DIV/0!'": text(*BODY).replace("0.25", "#DIV/0!"),
    r"line 3: 'lcc_presence' holds '#####'": CSV.replace("0.125", "#####"),
    r"line 8: 'lcc_presence' holds '#REF!'": CSV + ",".join(["#REF!"] * 5),
    r"line 1: 'lcc_presence' is empty": text(",,,,1", *BODY),
    r"line 4: 'size' is empty": CSV.replace("1136", ""),
    r"line 7: 'lcc_enters' is empty": CSV[:-5],
    r"line 2: 'lcc_presence' holds 'share'": text(HEAD, "share,share,people,-,-", *BODY),
    r"line 1: the point in '1.250'": "1;0;1.250;1;0\n0;1;980;0;0\n",
    r"line 1: the comma in '1,250'": '1,0,"1,250",1,0\n0,1,980,0,0\n',
    r"line 2: the comma in '1,250'": "0\t1\t980\t0\t0\n1\t0\t1,250\t1\t0\n",
    r"line 2: 'size' holds '21,00'.*line 2 has '0.25'": CSV.replace("2100", '"21,00"'),
    r"line 2: 'lcc_presence' holds '0,25'.*line 3 has '960.5'": EUROPEAN.replace("960,5", "960.5"),
    r"'2,10,0', which is not a plain number": CSV.replace("2100", '"2,10,0"'),
    r"'2 100,000.5', which is not a plain number": CSV.replace("2100", '"2 100,000.5"'),
    r"line 2: more than the 5 values": CSV.replace("2100", "2,100"),
    r"line 2: more than the 6 values": LABELLED.replace("Málaga", "").replace("2100", "2,100"),
    r"line 2: a quote is not closed": LABELLED.replace("Málaga", '"Málaga', 1),
    r"line 8 is a total or a mean": LABELLED + "0.16,0.19,1222,0,1,Average\n",
    r"line 8 is the total": CSV + "0.945,1.14,7334.5,2,3\n",
    r"one column named 'size'. Its header has: lcc_presence, oa_presence, people": CSV.replace(
        "size", "people"
    ),
    r"one column named 'size'.*oa_enters, size": LABELLED.replace("market", "Size"),
    r"4 columns and no header": text(*(line[:-2] for line in BODY)),
    r"no rows of numbers": HEAD,
    r"is empty\.$": "\n",
    r"line 2: 'size' holds a character that is not UTF-8": EUROPEAN.replace("2100", "2\xa0100").encode(
        "cp1252"
    ),
    r"workbook or an archive": gzip.compress(CSV.encode()),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_doubtful_file_is_refused_with_its_line(example, saved, message):
    with pytest.raises(optmi.InputError, match=message):
        example("reading").read_airline(saved(REFUSED[message]))


def test_a_portfolio_may_have_text_columns_but_not_as_moments(example, saved):
    def model(content):
        return example("portfolio").portfolio(example("reading").read_table(saved(content)))

    rows = [f"M{at};{at},5;-1;" for at in range(6)]
    found = model(text("Firm 1", "Market;A1;B1;Notes", *rows))
    assert (found.n, found.moment_names) == (6, ("moment 1",))
    # The moment is a - theta, and a has the mean 3 and the variance 35 / 12.
    assert found.fit(draws=20).test([4], method="gms").statistic == pytest.approx(6 / (35 / 12))
    with pytest.raises(optmi.InputError, match="'a2' holds text, 'M0', at row 2"):
        model(text("a2;a1;b1;b2", *(row + "1" for row in rows)))
    with pytest.raises(optmi.InputError, match="has no b2"):
        model(text("market;a1;b1;a2", *(row + "1" for row in rows)))


STUDY = {
    "n": 100,
    "estimate": 0.5,
    "moments": [0.1, -0.2],
    "jacobian": [[-1], [-1]],
    "gradient": [1],
    "variance": [[1, 0], [0, 4]],
    "weight": [[1, 0], [0, 1]],
    "directions": {"coût": [0, 1]},
    "sets": {"coûts": ["coût"]},
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_study_in_any_form_of_unicode(example, saved, encoding):
    study = example("blp").read(saved(json.dumps(STUDY, ensure_ascii=False, indent=1).encode(encoding)))
    assert study.statistic == pytest.approx(100 * (0.1**2 + 0.2**2 / 4))
    assert np.ravel(study.sets["coûts"]).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (json.dumps(STUDY, ensure_ascii=False).encode("cp1252"), "Save it as UTF-8"),
        (json.dumps(STUDY)[:-1], "is not JSON.*line 1"),
        (json.dumps({key: STUDY[key] for key in STUDY if key != "n"}), "needs the keys 'n'"),
        (json.dumps(STUDY | {"sets": {"all": ["cost"]}}), "'all' must be a list of names"),
        (json.dumps(STUDY | {"moments": [0.1, None]}), "moments"),
    ],
    ids=["code page", "cut short", "no key", "unknown direction", "null"],
)
def test_a_broken_study_names_the_cause(example, saved, content, message):
    with pytest.raises(optmi.InputError, match=message):
        example("blp").read(saved(content))


def test_an_example_ends_with_a_message_in_place_of_a_traceback(example, tmp_path):
    reading = example("reading")
    with pytest.raises(SystemExit, match=r"error: .*absent\.csv"):
        reading.run(lambda: reading.read_airline(tmp_path / "absent.csv"))
