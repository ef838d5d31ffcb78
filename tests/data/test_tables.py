import tracemalloc

import numpy as np
import pytest
from PIL import Image

from hptq_tvm.data import Classes, find_labels, load_labels, load_samples
from hptq_tvm.errors import HptqError, HptqWarning

pytestmark = pytest.mark.filterwarnings("error")

ROWS = [[0.5, -1.25, 3], [1500.5, 0, 2], [-0.75, 8, 1]]
BODY = "0.5,-1.25,3\n1500.5,0,2\n-0.75,8,1\n"
PLAIN = "a,b,c\n" + BODY
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


@pytest.fixture
def load(tmp_path):
    def load(text, shape=(1, 3), **options):
        return load_samples(write(tmp_path / "t.csv", text), {"x": shape}, **options)

    return load


def values(samples, name="x"):
    return [sample[name].ravel().tolist() for sample in samples]


def with_column(*cells, text=PLAIN, first=True):
    pairs = zip(cells, text.splitlines(), strict=True)
    return "".join(f"{cell},{row}\n" if first else f"{row},{cell}\n" for cell, row in pairs)


SPELLINGS = {
    "a header": PLAIN,
    "no header": BODY,
    "no last line end": PLAIN.strip(),
    "UTF-8 with a mark": BODY.encode("utf-8-sig"),
    "UTF-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": PLAIN.encode("utf-16-be"),
    "UTF-32": PLAIN.encode("utf-32"),
    "a legacy code page": ("°C,µs,é\n" + BODY).encode("cp1252"),
    "Windows line ends": PLAIN.replace("\n", "\r\n") + "\x1a",
    "old Mac line ends": PLAIN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "quoted decimal commas": '"0,5","-1,25",3\n"1500,5",0,2\n"-0,75",8,1',
    "grouped thousands": GERMAN.replace("1500", "1.500"),
    "thousands with a space": GERMAN.replace("1500", "1\u202f500"),
    "quoted thousands": PLAIN.replace("1500.5", '"1,500.5"'),
    "bars": PLAIN.replace(",", " | "),
    "aligned with spaces": "  a    b  c\n 0.5 -1.25 3 \n 1500.5  0  2\n -0.75 8 1\n",
    "spaces after commas": PLAIN.replace(",", ", "),
    "all quoted": "".join('"' + row.replace(",", '","') + '"\n' for row in PLAIN.split()),
    "a wrapped heading": '"a\n(g)",b,c\n' + BODY,
    "exponents and signs": "5E-1,\u22121.25,+3\n1.5005e+03,0.,2\n-.75,8,TRUE\n",
    "Excel's sep line": "sep=;\n" + GERMAN,
    "comments": "# rig 2, 5 Hz\n" + PLAIN.replace("1500", "// moved\n#1,2,3\n1500"),
    "a header as a comment": "# a,b,c\n" + BODY,
    "a title": "Pump 3, morning\n\n" + PLAIN,
    "a title and no header": "Pump 3\n" + BODY,
    "a preamble": "Device,X1,\nRate,100,\nGain,2,\nDate,2024-05-01,\n,,\n" + PLAIN,
    "units": "a,b,c\ng,m/s,°C\n" + BODY,
    "empty rows": PLAIN.replace("\n", "\n\n,,\n  \n"),
    "trailing separators": PLAIN.replace("\n", ",,\n"),
    "trailing separators below the header": "a,b,c\n" + BODY.replace("\n", ",\n"),
    "an empty first column": with_column("", "", "", ""),
    "a repeated header": PLAIN.replace("1500", "\ufeffa,b,c\n1500"),
    "an index": with_column("", 7, 2, 5),
    "an index read back": with_column("", 0, 1, 2, text=with_column("Unnamed: 0", 0, 1, 2)),
    "an index and numbered columns": with_column("", 0, 1, 2, text="0,1,2\n" + BODY),
    "numbered columns": "0,1,2\n" + BODY,
    "wavelengths and labels": with_column("label", 1, 0, 1, text="400,410,420\n" + BODY),
    "R's row names": "a,b,c\n" + with_column('"1"', '"2"', '"3"', text=BODY),
    "dates": with_column("when", *(f"2024-05-01 10:00:0{s}.5" for s in range(3))),
    "times and no header": with_column("9:59:59", "10:00:00", "10:00:01", text=BODY),
    "dates in words": with_column("Date", "1 May 2024", "2 May 2024", "3 May 2024"),
    "remarks": with_column("Notes", "", "door open", "", first=False),
    "labels first": with_column("LABEL", "a b", '"c, d"', "#"),
    "no labels under their heading": with_column("label", "", "", "", first=False),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_rows(load, spelling):
    assert values(load(SPELLINGS[spelling])) == ROWS


REFUSALS = [
    (PLAIN + "1,,3", r"line 5, column 2 \('b'\): the cell is empty"),
    (PLAIN + "1,2,", r"line 5, column 3 \('c'\): the cell is empty"),
    (PLAIN.replace("\n", "\r\r\n") + "1,x,3", "line 5, column 2"),
    ("# note\n\n" + PLAIN + "1,2,NaN", "line 7, column 3 .*NaN"),
    (PLAIN + "-inf,2,3", "line 5, column 1 .*inf"),
    (PLAIN + "#DIV/0!,2,3", "line 5, column 1 .*#DIV/0!"),
    (PLAIN + "1e39,2,3", "line 5, column 1 .*too large"),
    (PLAIN + "1_0,2,3", "line 5, column 1 .*not a number"),
    (PLAIN + "10²,2,3", "line 5, column 1 .*not a number"),
    (PLAIN + "5%,2,3", "line 5, column 1 .*not a number"),
    (PLAIN + "1,2", "line 5 has 2 columns"),
    (PLAIN + "1,2,3,4", "line 5 has 4 columns"),
    ("1,oops,3\n" + BODY, "line 1, column 2: 'oops'"),
    ("oops,2,3\n" + BODY, "line 1, column 1: 'oops'"),
    (",2,3\n" + BODY, "line 1, column 1: the cell is empty"),
    ("NA,NA,NA\n" + BODY, "line 1, column 1"),
    ("1,2\n" + BODY, "line 1 has 2 columns"),
    ("a,b,c\nx,y,3\n" + BODY, "line 2, column 1"),
    (with_column("label", 0, 1, 0, first=False) + "1,2,0", "line 5 has 3 columns"),
    (with_column("label", "a", '"b', "c", first=False), "line 3: a quote is not closed"),
    (with_column("", 0, 1, 2) + "Total,1,2,3", "line 5, column 1: 'Total'"),
    (GERMAN + "1.5;2;3", "line 5, column 1 .*decimal comma"),
    (GERMAN + "1.500;2;3", "line 5, column 1 .*thousands"),
    ('"1,500",2,3\n7,8,9', "line 1, column 1: .*thousands"),
    ("1.500;2;3\n987;8;9", "line 1, column 1: .*thousands"),
    (with_column("load", 4, 2, 3), "4 columns of features, 'load' to 'c'.* takes 3"),
    (with_column("who", "x", "y", "z"), r"no numbers in column 1 \('who'\).*`label`"),
    (with_column(1, 2, 3, text=BODY), "column 1 is a time or a row number"),
    (with_column("time", 1, 2, 3, text="a,b,class\n" + BODY), "'class'.* holds labels"),
    (",a,b\n0,1.5,2\n1,2.5,3", "2 columns of features"),
    ("a,b,label\n" + BODY, "2 columns of features"),
    ("a,b,c,label\n" + BODY, "line 1: the header names 4 columns, and the rows have 3"),
    ("label,a,b,c,Label\n0,1,2,3,4", "both headed"),
    ("", "no rows of numbers"),
    ("a,b,c\n", "no rows of numbers"),
    (b"PK\3\4", "workbook"),
    (b"\x89PNG\0\0\1\2", "not a text file"),
]


@pytest.mark.parametrize(("text", "message"), REFUSALS)
def test_what_is_wrong_or_unclear_is_refused_by_its_place(load, text, message):
    with pytest.raises(HptqError, match=message):
        load(text)


def test_a_column_of_times_is_left_out_only_if_it_is_one_too_many(load):
    text = with_column("Time (ms)", 10, 20, 30)
    with pytest.warns(HptqWarning, match="left out column 1"):
        assert values(load(text)) == ROWS
    with pytest.warns(HptqWarning, match="read as a feature"):
        assert values(load(text, (1, 4)))[0] == [10, *ROWS[0]]


def test_integers_that_may_number_the_columns_are_kept_with_a_warning(load):
    with pytest.warns(HptqWarning, match="line 1 is read as a sample"):
        assert values(load("0,1,2\n5,6,7")) == [[0, 1, 2], [5, 6, 7]]


def test_integers_before_a_comma_and_a_space_have_no_decimal_comma(load):
    assert values(load("4, 2, 0.5\n7, 8, 1.5")) == [[4, 2, 0.5], [7, 8, 1.5]]


def test_ragged_rows_with_no_usual_length_are_refused(load):
    with pytest.raises(HptqError, match="line 3 has 1 column"):
        load("1,2\n3,4,\n5\n6\n7,8,,", (1, 2))


def test_one_column_may_have_decimal_commas(load):
    assert values(load("level\n0,5\n2\n-1,25", (1, 1))) == [[0.5], [2], [-1.25]]
    assert values(load("Rate,100\nlevel\n0.5\n2", (1, 1))) == [[0.5], [2]]
    with pytest.warns(HptqWarning, match="decimal marks"):
        assert values(load("0,5\n1,25", (1, 1))) == [[0.5], [1.25]]
    with pytest.raises(HptqError, match="2 columns"):
        load("a,b\n0,5\n1,25", (1, 1))


@pytest.mark.parametrize(
    ("declared", "shape"),
    [
        ((None, 4), (1, 4)),
        ((None, None), (1, 4)),
        ((1, None, 1), (1, 4, 1)),
        ((4,), (4,)),
        ((None,), (4,)),
        ((1, 2, 2), (1, 2, 2)),
        ((2, 2), (2, 2)),
    ],
)
def test_a_row_fills_the_input_in_its_order(load, declared, shape):
    samples = load("9,2,3,4\n5,6,7,8", declared)
    assert samples.shapes == {"x": shape} and values(samples) == [[9, 2, 3, 4], [5, 6, 7, 8]]


def test_a_row_cannot_settle_two_dimensions(load):
    with pytest.raises(HptqError, match="--input-shapes"):
        load(PLAIN, (1, None, 3))


def test_a_fixed_batch_takes_several_rows_and_their_labels(load):
    samples = load("a,label\n1,0\n2,1\n3,1\n4,0", (2, 1))
    assert values(samples) == [[1, 2], [3, 4]]
    assert load_labels(find_labels(samples), samples).tolist() == [[0, 1], [1, 0]]


def test_several_inputs_take_the_columns_of_their_names(tmp_path):
    path = write(tmp_path / "t.csv", "acc_1,Speed,acc_0,label\n1,2,3,0\n4,5,6,1")
    samples = load_samples(path, {"speed": (None, 1), "acc": (1, 2)})
    assert values(samples, "speed") == [[2], [5]] and values(samples, "acc") == [[3, 1], [6, 4]]
    with pytest.raises(HptqError, match="no column headed 'gyro'"):
        load_samples(path, {"speed": (1, 1), "gyro": (1, 2)})
    with pytest.warns(HptqWarning, match="names no input: column 2"):
        load_samples(path, {"acc_0": (1,), "acc_1": (1,)})


def test_each_table_of_a_folder_is_a_sequence(tmp_path):
    write(tmp_path / "a.CSV", PLAIN)
    write(tmp_path / "b.tsv", "7\t8\t9")
    write(tmp_path / "README.txt", "Recorded in 2024")
    samples = load_samples(tmp_path, {"x": (1, 1, 3)}, sequences=True)
    assert [values(run) for run in samples.sequences()] == [ROWS, [[7, 8, 9]]]


def test_tables_of_a_folder_must_keep_the_order_of_their_columns(tmp_path):
    write(tmp_path / "a.csv", PLAIN)
    write(tmp_path / "b.csv", "b,a,c\n" + BODY)
    with pytest.raises(HptqError, match=r"b\.csv has the column 'b' where a\.csv has 'a'"):
        load_samples(tmp_path, {"x": (1, 3)})


@pytest.mark.parametrize(
    ("cells", "names", "expected"),
    [
        (("2", "0", "1.0"), (), [2, 0, 1]),
        (("2.000", "0.000", "1.000"), (), [2, 0, 1]),
        (("run", "Idle", "run"), ("run", "idle"), [0, 1, 0]),
        (("0.5", "-2", "3"), (), [0.5, -2, 3]),
    ],
)
def test_the_label_column_is_found_and_follows_the_samples(load, cells, names, expected):
    samples = load(with_column("Label", *cells)).take([2, 0, 1])
    labels = load_labels(find_labels(samples), samples, classes=Classes(names=names))
    assert labels.tolist() == [expected[2], expected[0], expected[1]]


def test_a_table_with_no_label_column_has_no_labels(load):
    assert find_labels(load(PLAIN)) is None


@pytest.mark.parametrize(("label", "message"), [("", "has no label"), ("é", "not UTF-8")])
def test_a_bad_label_is_refused_only_when_labels_are_read(load, label, message):
    samples = load(with_column("label", "a", label, "b", first=False).encode("cp1252"))
    with pytest.raises(HptqError, match=f"line 3.* {message}"):
        load_labels(find_labels(samples), samples)


def test_class_folders_and_a_labels_file_label_every_row_of_a_table(tmp_path):
    write(tmp_path / "idle/a.csv", PLAIN)
    write(tmp_path / "run/b.csv", "7,8,9")
    samples = load_samples(tmp_path, {"x": (1, 3)})
    assert load_labels(find_labels(samples), samples).tolist() == [0, 0, 0, 1]
    for text in ("file,label\nb.csv,2\na.csv,5", "5\n2", "5\n5\n5\n2"):
        write(tmp_path / "labels.csv", text)
        samples = load_samples(tmp_path, {"x": (1, 3)})
        assert load_labels(find_labels(samples), samples).tolist() == [5, 5, 5, 2]


def test_tables_beside_pictures_are_no_samples(tmp_path):
    Image.new("RGB", (2, 2)).save(tmp_path / "a.png")
    write(tmp_path / "labels.csv", "a.png,4")
    write(tmp_path / "sizes.csv", "2,2")
    samples = load_samples(tmp_path, {"x": (1, 3, 2, 2)})
    assert load_labels(find_labels(samples), samples).tolist() == [4]


def test_a_large_table_is_read_in_bounded_memory(tmp_path):
    rows = np.arange(400_000).reshape(-1, 20) / 4
    np.savetxt(tmp_path / "t.csv", rows, fmt="%.60f", delimiter=",", newline="\r\n")
    tracemalloc.start()
    samples = load_samples(tmp_path / "t.csv", {"x": (1, 20)})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "t.csv").stat().st_size
    assert np.array_equal(values(samples), rows)


def test_a_decimal_mark_that_first_comes_late_is_read(load):
    assert values(load("4;5;6\n" * 30_000 + "0,5;2;3")[-2:]) == [[4, 5, 6], [0.5, 2, 3]]
