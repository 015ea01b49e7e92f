"""Whatever the file holds, the command gives a result or an error of rigd's own."""

import contextlib
import io
import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rigd.cli.identify import identify
from rigd.errors import RigdError
from tests.support.sweeps import sweep

ODD = [
    *(
        "",
        " ",
        '"',
        "\0",
        "#",
        "nan",
        "inf",
        "1e308",
        "1e-320",
        "9e29",
        "1,234",
        "1.234,5",
        "1.2.3",
    ),
    *("12:30", "25:61:00", "01/02/2024", "2024-05-17 14:03", "0000-00-00", "5 %", "٣", "²", "\n"),
    *(",", ";", "\t", "sep=", "t", "u", "y", "on", "-", "9" * 400, "45429.5", "1 May 99999"),
]
cells = st.sampled_from(ODD) | st.floats().map(str) | st.text(max_size=4)
garbage = st.sampled_from(
    ["#DIV/0!", "1.2.3", "12:30", "1\0\0", "5,5,5", "\n", "0x", "-"]
) | st.text("#?:~&ÿ\x7f\x02z '", max_size=5)
levels = st.sampled_from([0.0, 1.0, 5.0, 150.0, 300.0]) | st.floats(-1e30, 1e30)


@st.composite
def damaged_files(draw):
    form = draw(st.sampled_from(["{}", "12:00:{:02}", "03/04/2024 23:{:02}"]))
    rows = [["t", "u", "y"]]
    rows += [
        [form.format(i), str(int(i > 2)), f"{1 - 0.7 ** max(i - 3, 0):.3f}"] for i in range(14)
    ]
    for _ in range(draw(st.integers(1, 4))):
        draw(st.sampled_from(rows))[draw(st.integers(0, 2))] = draw(cells)
    separator = draw(st.sampled_from(",;\t "))
    text = "\n".join(separator.join(row) for row in rows[draw(st.integers(0, 1)) :])
    return text.encode(draw(st.sampled_from(["utf-8", "utf-16", "cp1252"])), "replace")


@st.composite
def odd_numbers(draw):
    steps = st.sampled_from([0.0, 1.0, 1.0, 1.0]) | st.floats(0, 1e20)
    some = st.sampled_from(draw(st.lists(levels, min_size=2, max_size=4, unique=True)))
    rows = draw(st.lists(st.tuples(steps, some, some), min_size=8, max_size=30))
    lines, t = ["t,u,y"], 0.0
    for step, u, y in rows:
        t += step
        lines.append(f"{t},{u},{y}")
    return "\n".join(lines).encode()


@pytest.fixture(scope="module")
def check(tmp_path_factory):
    path = tmp_path_factory.mktemp("any") / "run.csv"

    def check(data, model="fopdt", fix=None):
        path.write_bytes(data)
        out = io.StringIO()
        try:
            with contextlib.redirect_stdout(out):
                identify(str(path), "1", ["2"], ["3"], model, as_json=True, fix=fix)
        except RigdError as error:
            assert 10 < len(str(error)) < 4000
            return None
        else:
            result = json.loads(out.getvalue())
            found = [result["gain"], result["delay"], *result["lags"]] if "gain" in result else []
            assert all(map(math.isfinite, [result["rmse"], *found]))
            assert all(map(math.isfinite, result.get("parameters", {}).values()))
            return result

    return check


@settings(max_examples=sweep(60, 150))
@given(st.binary(max_size=200) | st.lists(cells, max_size=60).map(lambda c: "".join(c).encode()))
def test_any_bytes(check, data):
    check(data)


def test_damaged_files_are_often_fitted_all_the_same(check):
    results = []

    @settings(max_examples=sweep(40, 100))
    @given(damaged_files())
    def try_one(data):
        results.append(check(data))

    try_one()
    assert sum(map(bool, results)) >= len(results) / 4


@settings(max_examples=sweep(25, 300))
@given(st.dictionaries(st.integers(12, 58), st.tuples(st.integers(0, 2), garbage), max_size=4))
def test_a_log_with_a_few_damaged_cells_is_fitted_and_not_refused(check, damage):
    rows = [[str(i), str(int(i > 4)), f"{2 - 2 * 0.8 ** max(i - 6, 0):.3f}"] for i in range(60)]
    for row, (place, text) in damage.items():
        rows[row][place] = text
    result = check("\n".join(map(",".join, [["t", "u", "y"], *rows, [""]])).encode())
    assert result["gain"] == pytest.approx(2, rel=0.01)


@settings(max_examples=sweep(15, 40))
@given(odd_numbers(), st.sampled_from(["fopdt", "sopdt", "integrating"]))
def test_any_numbers(check, data, model):
    check(data, model)


@settings(max_examples=sweep(6, 20))
@given(odd_numbers())
def test_any_numbers_for_a_physical_model(check, data):
    check(data, "water-heater", ["cells=2"])
    check(data, "pressure-tank", ["outlet=20"])


@pytest.mark.parametrize("piece", ["1", "1,", " ", '"', "#", "1:", "(", "a 1\n"])
def test_very_long_lines(check, piece):
    check(b"t,u,y\n0,0,0\n1,1," + piece.encode() * 20_000)
