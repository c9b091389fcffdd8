import gzip
import re

import numpy as np
import pandas as pd
import pytest

from napari_emseg import InputError, Project, evaluate
from napari_emseg.io.tables.synapses import read_synapses, read_terminals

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


def test_between_tabs_a_point_may_part_thousands(tmp_path):
    with pytest.raises(InputError, match="thousands or a fraction"):
        read(tmp_path, "z\ty\tx\n1\t2\t1.200\n1\t2\t950")
    assert read(tmp_path, "z\ty\tx\n1\t2.000\t1.200").tolist() == [[1, 2, 1.2]]


def told(tmp_path, text):
    (tmp_path / "s.csv").write_text(text)
    terminals = read_terminals(tmp_path / "s.csv")
    return terminals.points[:, 0].tolist(), " ".join(map(str, terminals.notices))


def test_no_row_is_dropped_without_a_word(tmp_path):
    rows = [
        "#1,1,0,0",
        "# 2,2,0,0",
        "# a remark",
        'b,3,0,0,"two',
        'lines"',
        "c,,,",
        "Sum,6,0,0",
        "",
    ]
    depths, notices = told(tmp_path, "\n".join(["A title", "id,z,y,x,note", *rows]))
    assert depths == [1, 3]
    assert re.findall(r"lines? ([\d, ]+) of", notices) == ["4, 9", "3", "8"]


@pytest.mark.parametrize("last", ["c", '"c', 'c"'])
@pytest.mark.parametrize("row", ["{},1,2,3", "1,2,3,{}"])
def test_a_stray_quotation_mark_swallows_no_rows(tmp_path, row, last):
    header = row.format("note").replace("1,2,3", "z,y,x")
    with pytest.raises(InputError, match="quotation mark in line 3"):
        told(tmp_path, "\n".join([header, *map(row.format, ["a", '"wide', "b", last])]))


PAIR = [[3, 20, 100], [4, 21, 108]]


@pytest.mark.parametrize(
    "text",
    [
        "id,pre_pt_position,ctr_pt_position,post_pt_position\n7,[100  20   3],[1 1 1],[108 21 4]",
        'post_pt_position,pre_pt_position\n"[108, 21, 4]","[np.int64(100), 2e1, 3.]"',
        "bodyId_pre,x_pre,y_pre,z_pre,x_post,y_post,z_post,x,y,z\n9,100,20,3,108,21,4,1,1,1",
        'pre.location,post.location\n"{x:100, y:20, z:3}","{x:108, y:21, z:4}"',
        'Coordinate 1,Coordinate 2,Type\n"(1, 1, 1)","(2, 2, 2)",AABB\n'
        '"(100, 20, 3)","(108, 21, 4)",Line',
        "pre.location\tpost.location\n{x: 100, y: 20, z: 3}\t{x: 108, y: 21, z: 4}",
        'note,pre_zyx,post_zyx\n"\nsure",3 20 100,4 21 108',
        "  pre_z pre_y  pre_x post_z post_y post_x\n     3    20   100   4   21   108 ",
        "pre_zyx;post_zyx\n(3, 20, 100);(4, 21, 108)",
        "# pre_z pre_y pre_x post_z post_y post_x\n3 20 100 4 21 1.08e+02",
        "PREZ|PREY|PREX|POSTZ|POSTY|POSTX|ctr_z_nm|ctr_y_nm|ctr_x_nm\n3|20|100|4|21|108|1|1|1",
    ],
)
@pytest.mark.parametrize(("name", "opened"), [("s.txt", open), ("s.csv.gz", gzip.open)])
def test_the_forms_of_other_programs(tmp_path, text, name, opened):
    with opened(tmp_path / name, "wt") as file:
        file.write(text)
    found = read_synapses(tmp_path / name)
    assert (len(found.terminals.points), found.terminals.in_nm) == (2, False)
    assert found.terminals.points[found.pairs].tolist() == [PAIR]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ctr_x,ctr_y,ctr_z\n1,2,3", "only the centres"),
        ("pt_position\n[1 2 3]\n7", "line 3"),
        ("pt_position\n[1 2 3 4]", "line 2"),
        ("pre_xyz,post_xyz,post_root_xyz\n1 2 3,1 2 3,1 2 3", "could each be"),
    ],
)
def test_what_may_be_no_terminal_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        told(tmp_path, text)


@pytest.mark.parametrize("encoding", ["shift_jis", "gbk", "utf-16"])
def test_notes_in_other_scripts_do_no_harm(tmp_path, encoding):
    assert read(tmp_path, "n,z,y,x\r\n表示アキ,1,2,3\r\n", encoding).tolist() == [[1, 2, 3]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252", "mac-roman"])
def test_a_unit_survives_any_encoding(tmp_path, encoding):
    points = read(tmp_path, "z (µm),y (µm),x (µm)\n1,2,0.5", encoding)
    assert points.tolist() == [[1000, 2000, 500]]


def test_a_pandas_table_is_read_by_the_names_of_its_columns(tmp_path):
    truth = np.repeat([1, 2], 8) * np.ones((16, 16, 1), int)
    pairs = [[[1, 2, 3], [1, 2, 12]], [[12, 2, 3], [2, 5, 13]]]
    names = [f"{side}_{axis}" for side in ("pre", "post") for axis in "xyz"]
    table = pd.DataFrame(np.flip(pairs, 2).reshape(2, 6), columns=names)
    with Project.create(tmp_path / "a.emseg", truth, voxel_size=(8, 8, 8)) as project:
        project.add_synapses(table)
        assert project.synapses.tolist() == pairs
    found = truth + 2 * (np.arange(16) > 8)[:, None, None]
    sites = pd.DataFrame(np.reshape(pairs, (4, 3))[:, ::-1], columns=list("xyz"))
    assert evaluate(found, truth, synapses=sites) == evaluate(found, truth, synapses=pairs)
    with pytest.raises(InputError, match="for a file"):
        evaluate(found, truth, synapses=pairs, synapse_y="up")
