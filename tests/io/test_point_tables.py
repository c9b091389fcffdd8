import numpy as np
import pytest

from napari_emseg import InputError
from napari_emseg.io.tables.synapses import read_terminals

POINTS = [[1, 20.5, 1200], [2, 4.125, 6]]
PLAIN = "z,y,x\n1,20.5,1200\n2,4.125,6\n"


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "s.csv").write_bytes(text.encode(encoding))
    return read_terminals(tmp_path / "s.csv").points


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r", "\n\n"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    assert np.array_equal(read(tmp_path, PLAIN.replace("\n", end), encoding), POINTS)


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\nz;y;x\n1;20.5;1200\n2;4.125;6",
        "z;y;x\n1;20,5;1.200\n2;4,125;6",
        "z\ty\tx\n1\t20,5\t1.200\n2\t4,125\t6",
        "z;y;x\n1;20,5;1\u202f200,00\n2;4,125;6",
        "z;y;x\n1;20.5;1'200\n2;4.125;6",
        'z,y,x\n1,20.5,"1,200"\n2,4.125,6',
        'z,y,x\n1,"20,5",1200\n2,"4,125",6',
        "id,z,y,x\na,1,20.5,1200\n# checked up to here\nb,2,4.125,6\n,,,\nTotal,3,24.625,1206",
    ],
)
def test_the_rest_of_a_table_settles_what_its_marks_mean(tmp_path, text):
    assert np.array_equal(read(tmp_path, text), POINTS)


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "#NAME?", "#WERT!", "1,2,3", "12 34"])
def test_a_failed_formula_is_neither_a_comment_nor_a_number(tmp_path, cell):
    with pytest.raises(InputError, match=r"line 3 .* is not a coordinate"):
        read(tmp_path, f"z;y;x\n1;2;3\n{cell};5;6")


def test_marks_that_disagree_settle_nothing(tmp_path):
    with pytest.raises(InputError, match=r"'1\.200' in line 2 .* thousands or a fraction"):
        read(tmp_path, "z;y;x\n1.5;2,5;1.200")
