import csv
import io

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mmr_dask.outputs.tsv import columns_of, escaped, names_of, tsv_lines, unmarked


def as_text(name):
    """The rule, in plain words."""
    rest = name.lstrip("'")
    is_signed = rest[:1] in ("+", "-") and len(rest) > 1
    is_indented = rest[:1] in (" ", "\n") and rest.lstrip(" \n")[:1] in ("=", "@", "+", "-")
    return "'" + name if rest[:1] in ("=", "@", "\t", "\r") or is_signed or is_indented else name


def written(*row):
    _, line = tsv_lines([columns_of(map(str, range(len(row))), [row])])
    return next(csv.reader(io.StringIO(line, newline=""), delimiter="\t")) or [""]


@pytest.mark.parametrize("name", ["=1+1", "+x", "-x", "@x", "-1", "=", "\tx", "\rx", "  =1", "-\n", "'=1+1"])
def test_a_formula_gets_an_apostrophe(name):
    assert written(name) == ["'" + name]


@pytest.mark.parametrize("name", ["", "+", "-", ".", "HERVK-int", "a=b", "'quoted'", "(TA)n", "007"])
def test_other_names_stay_as_they_are(name):
    assert written(name) == [name]


def test_a_column_of_few_different_names():
    column = pa.DictionaryArray.from_arrays([0, 1, None, 1], names_of(["-", "-x"]))
    assert escaped(column).to_pylist() == [b"-", b"'-x", b"", b"'-x"]


@given(st.lists(st.text("=+-@' \t\r\n\"aé", min_size=1, max_size=4)))
def test_a_column_follows_the_same_rule_and_can_be_read_back(names):
    fields = [field.decode() for field in escaped(names_of(names)).to_pylist()]
    read = [next(csv.reader(io.StringIO(field, newline=""), delimiter="\t"))[0] for field in fields]
    assert read == list(map(as_text, names))
    assert unmarked(names_of(read)) == names_of(names)


def test_quotes_hide_no_formula_and_numbers_stay_numbers():
    assert written('"=1+1"', "-x", -5, None) == ['"=1+1"', "'-x", "-5", ""]
