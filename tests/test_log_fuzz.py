"""Any text gives a table or a ValueError, and both ways of parsing it agree."""

import warnings
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jredkf as jk
from jredkf._files.logs import tables
from jredkf._files.logs.read import column_sources

SEEDED = settings(max_examples=100, derandomize=True, deadline=None, database=None)
WORDS = ["time", "t", "Zeit", "date", "year", "month", "day", "hour", "ms", "tag", "id", "a", "b"]
WORDS += ["", " ", '"', '""', '"a', 'b"', '"1"', "#", "# x", "NaN", "-", "End of file", "\0", "é"]
NUMBERS = ["0", "1", "2", "12", "2024", "-1.5", "1,5", "1.250", "1e999", "1e300", "-1e308", "99"]
STAMPS = ["2024-05-01", "2024-05-01 10:00:00", "2024-10-27T02:30:00Z", "01/02/2024", "24:00"]
STAMPS += ["13/02/24 1:00 PM", "10:00:00:250", "1.2.2024 10:00+01:00", "9999-99-99", "10.00.00"]
CELLS = st.sampled_from(WORDS + NUMBERS + STAMPS)
SEPARATORS = st.sampled_from(",;\t| ")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "log.txt"


def outcome(path, text, **options):
    """The log, or the message. Only notices may be warned of."""
    path.write_bytes(text.encode())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", UserWarning)
        try:
            found = jk.read_log(path, **options)
        except ValueError as error:
            found = str(error).removeprefix(f"{path}: ")
            assert found.endswith((".", "?")) and found[0].isupper(), "a library's own message"
    if not isinstance(found, str):
        assert found.values.shape == (len(column_sources(found)[0].lines), len(found.names))
        assert found.time is None or len(found.time) == len(found.values)
        assert len(found.values) and not np.isinf(found.values).any()
    return found


@SEEDED
@given(st.text('0123456789,;\t "\n\r-:./Te#é', max_size=80))
def test_any_text(path, text):
    outcome(path, text)


@SEEDED
@given(st.lists(st.lists(CELLS, max_size=5), max_size=8), SEPARATORS, st.sampled_from([None, 1, 2]))
def test_any_cells(path, rows, separator, header):
    outcome(path, "\n".join(map(separator.join, rows)), header=header)


@SEEDED
@given(st.data(), st.lists(st.sampled_from(WORDS[:13]), min_size=1, max_size=5), st.booleans())
def test_any_columns(path, data, names, zoned):
    pools = [data.draw(st.sampled_from([NUMBERS[:5], NUMBERS, STAMPS, ["a", "b"]])) for _ in names]
    pools = [data.draw(st.lists(st.sampled_from(pool), min_size=1, max_size=2)) for pool in pools]
    rows = data.draw(st.lists(st.tuples(*map(st.sampled_from, pools)), min_size=1, max_size=6))
    text = "\n".join(map(";".join, [names, *rows]))
    outcome(path, text, timezone="Europe/Paris" if zoned else None)


@SEEDED
@given(st.lists(st.lists(CELLS, max_size=2), max_size=5), st.sampled_from(",;\t"))
def test_no_preamble_changes_the_table(path, above, separator):
    rows = [["time", "a", "b", "c"], *([f"2024-05-{13 + k}", f"{k}.5", "7", "8"] for k in range(9))]
    above = [[cell.strip('"\0') for cell in row] for row in above]
    log = outcome(path, "\n".join(map(separator.join, above + rows)))
    assert log.names == ("a", "b", "c") and log.values[:, 0].tolist() == [k + 0.5 for k in range(9)]


@settings(SEEDED, max_examples=60)
@given(
    st.sampled_from(["{}", "2024-05-01 10:00:{:02}", "21.05.2024 10:00:{:02}"]),
    SEPARATORS,
    st.lists(
        st.tuples(st.integers(30, 39), st.integers(0, 3), st.integers(0, 4), CELLS), max_size=3
    ),
    st.sampled_from(["", "\n"]),
)
def test_the_direct_way_agrees_with_the_careful_one(path, stamp, separator, faults, end):
    rows = [[stamp.format(k), f"{k}.25", "ok", "7"] for k in range(40)]
    for row, start, stop, cell in faults:
        rows[row][start : max(start + 1, stop)] = [cell]
    text = "\n".join(map(separator.join, [["time", "a", "note", "b"], *rows])) + end
    with mock.patch.multiple(tables, _SAMPLE_LINES=12, _START=200):
        direct = outcome(path, text)
        with mock.patch.object(tables, "direct_cells", return_value=None):
            careful = outcome(path, text)
    assert isinstance(direct, str) == isinstance(careful, str)
    if not isinstance(direct, str):
        assert direct.names == careful.names
        assert_array_equal(direct.time, careful.time)
        assert_array_equal(direct.values, careful.values)
        assert_array_equal(column_sources(direct)[0].lines, column_sources(careful)[0].lines)


@pytest.mark.parametrize("piece", ["1", '"', '",', "1:", " ", "a,", '"a\n', "time\n", "1,a\nb,c\n"])
def test_a_long_repetition_gives_a_table_or_a_message(path, piece):
    """`benchmarks/logs.py` times these."""
    outcome(path, "time,a\n" + piece * 3000 + "x\n0,1\n")
