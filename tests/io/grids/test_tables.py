import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.tables import parse_table, read_table

VALUES = [[1.5, -2], [1234.5, 0.04]]


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return read_table(tmp_path / "table.csv", "sampler.file")

    return write_and_read


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2\n1234.5,0.04",
        "  1.5   -2\r\n\r\n 1234.5\t4e-2\r\n\x1a",
        "1.5, -2,\n1234.5, .04,\n",
        "1,5;-2\n1234,5;0,04\n;\n",
        "1,5 -2\n1234,5 0,04\n",
        "1,5\t-2\n1.234,5\t0,04\n",
        "1,5;-2\n1\xa0234,5;0,04\n",
        '"1,5","-2"\n"1234,5","0,04"\n',
        '1.5,-2\n"1,234.5",0.04\n',
        "sep=;\n1.5;-2\n1234.5;0.04\n",
        "1.5D0 \N{MINUS SIGN}2\n1.2345d+03 4.0-002\n",
        "\uff11\uff0e\uff15,-2\n1234.5,0.04\n",
        "# made by a program\n1.5 -2 # first\n% between\n1234.5 0.04\n",
        "Report of 2024,\n,\n1.5,-2\n1234.5,0.04\n",
        ",,\n,1.5,-2\n,1234.5,0.04\n",
    ],
)
def test_spellings_without_a_header(read, text):
    table = read(text)
    assert (table.values.tolist(), table.names) == (VALUES, None)


@pytest.mark.parametrize(
    "text",
    [
        "a,b é\n1.5,-2\n1234.5,0.04\n",
        '"a" "b é"\n1.5 -2\n1234.5 0.04\n',
        "# a,b é\n1.5,-2\n1234.5,0.04\n",
        "Layer 85; second run, final\n\na;b é\n1,5;-2\n1234,5;0,04\n",
        "a,b é\nmD,m\n1.5,-2\n1234.5,0.04\n",
        "a\tb é\n[mD]\t-\n1.5\t-2\n1234.5\t0.04\n",
        ",a,b é\n0,1.5,-2\n1,1234.5,0.04\n",
        "run,a,b é,note\nlow,1.5,-2,\nhigh,1234.5,0.04,checked\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_headers(read, text, encoding):
    table = read(text, encoding)
    assert (table.values.tolist(), table.names) == (VALUES, ["a", "b é"])


@pytest.mark.parametrize("delimiter", [",", ", ", " ", "\t"])
def test_a_thousand_named_columns(read, delimiter):
    names, values = (
        [f"discs[{index}]" for index in range(1024)],
        np.random.default_rng(0).normal(size=(3, 1024)),
    )
    table = read("\n".join(delimiter.join(map(str, row)) for row in [names, *values.tolist()]))
    assert (table.values.tolist(), table.names) == (values.tolist(), names)


@pytest.mark.parametrize("text", ["k\n1,5\n2,25\n3,0\n", "1,5\n2,25\n3\n", "1.5\n2.25\n3"])
def test_one_column_with_decimal_commas(read, text):
    assert read(text).values.tolist() == [[1.5], [2.25], [3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no table of numbers"),
        ("a,b\n", "no table of numbers"),
        ("1,2\n3,4,5\n", "line 2 has 3 values, but line 1 has 2"),
        ("a,b\n1.5,2.O\n3,4\n", "line 2, column 2: '2.O' is not a number"),
        ("a,b\nabout 1.5,2\n3,4\n", "line 2, column 1"),
        ("a\nabout 1.5\n3\n4\n", "line 2, column 1"),
        ("a\nn/a\n3\n4\n", "row 1, column 1 is blank"),
        ("#DIV/0!,2\n3,4\n", "'#DIV/0!' is not a number"),
        ("1,\n3,4\n", "row 1, column 2 is blank"),
        ("1,2\n3,inf\n", "row 2, column 2"),
        ("1,2\n3,4\nTotal,6\n", "'Total' under the table"),
        ("403\n2,500\n", "may mark decimals or thousands"),
        ("1,5;2.500\n1;2\n", "'2.500' is not a number"),
        ("1\0\0\x002", "not a text file"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError) as caught:
        read(text)
    assert message in caught.value.cause
    assert (caught.value.key, caught.value.file.name) == ("sampler.file", "table.csv")


@given(
    arrays(
        float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(allow_nan=False, allow_infinity=False)
    ),
    st.sampled_from([",", ";", "\t", " ", ", ", "|"]),
    st.sampled_from(["", "A title\n", "# a comment\n"]),
)
def test_any_numbers_read_back_exactly(values, delimiter, preamble):
    text = preamble + "\n".join(delimiter.join(map(repr, row)) for row in values.tolist())
    np.testing.assert_array_equal(parse_table(text).values, values)
