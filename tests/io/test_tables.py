import numpy as np
import pandas as pd
import pytest

from micmac.errors import InputError
from micmac.io.records import read_channels
from micmac.io.storage import read_csv, write_csv
from micmac.io.tables import read_table


def channels(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    return [
        (c["frequency"], c["depth"])
        for c in read_channels(tmp_path / "t.csv", ("frequency", "depth")).rows
    ]


@pytest.mark.parametrize(
    "text",
    [
        "frequency,depth\n27,49.5\n799,1050\n",
        "frequency;depth\n27;49,5\n799;1.050\n",
        "sep=;\nFrequency (GHz);Depth [\u00b5K-arcmin];\n27;49.5;\n;;\n799;1,050;\n",
        'My experiment,,\n\n"depth_p","freq","note"\n"49.5","27","a, b"\n1.05e3,799,\n',
        "# nu depth\n 27  49.5  # low\n799 1050",
        "frequency\tdepth\n27\t49,5\n799\t1\u00a0050\n",
    ],
)
def test_instrument_tables(tmp_path, text):
    assert channels(tmp_path, text) == [(27, 49.5), (799, 1050)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "frequency;depth\n27;49\n799;1,050\n",
            "line 3: '1,050' could have a decimal or a thousands",
        ),
        ("frequency,depth\n27,49,5\n39,29,7\n", "line 2: 3 cells, not 2"),
        ("frequency (mm),depth\n27,49.5\n", "frequency is in GHz, and 'mm' cannot be converted"),
        ("frequency,depth\n27,\n", "line 2: no depth"),
        ("\n", "empty"),
    ],
)
def test_ambiguous_tables_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        channels(tmp_path, text)


@pytest.mark.parametrize("row", ["#DIV/0!\t2", "1\t#N/A", "#REF!\t#REF!"])
def test_a_spreadsheet_error_is_not_taken_for_a_comment(tmp_path, row):
    (tmp_path / "t").write_text(f"a\tb\n{row}\n3\t4\n5\t6 # note\n")
    with pytest.raises(InputError, match=r"line 2.*#"):
        read_table(tmp_path / "t").numbers()


@pytest.mark.parametrize("seed", range(40))
def test_any_numbers_survive_any_dialect(tmp_path, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(rng.integers(2, 6), rng.integers(2, 5))) * 10.0 ** rng.integers(-8, 8)
    delimiter = rng.choice([",", ";", "\t", "  ", ", "])
    mark = "." if "," in delimiter else rng.choice([".", ","])
    lines = [delimiter.join(repr(float(v)).replace(".", mark) for v in row) for row in values]
    header = [delimiter.join("abcd"[: values.shape[1]])] * rng.integers(2)
    text = rng.choice(["\n", "\r\n", "\n\n"]).join(header + lines)
    (tmp_path / "t").write_bytes(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
    np.testing.assert_array_equal(read_table(tmp_path / "t").numbers(), values)


@pytest.mark.parametrize("label", ["=1+1", "+1+1", "-A1*2", "@SUM(A1)", "+cmd|x", " =1"])
def test_a_formula_is_written_as_text_and_read_back(tmp_path, label):
    table = pd.DataFrame({"label": [label, "-280 GHz", "-1e-3"], "r": [-1.5, 2, 3]})
    write_csv(tmp_path / "t.csv", table)
    assert pd.read_csv(tmp_path / "t.csv").label.tolist() == [f"'{label}", "-280 GHz", "-1e-3"]
    pd.testing.assert_frame_equal(read_csv(tmp_path / "t.csv"), table)
