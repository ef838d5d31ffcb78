import unicodedata

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from hptq_tvm.data import find_labels, load_labels, load_samples
from hptq_tvm.errors import HptqError, HptqWarning

NAMES = ["a 1.png", "b.png", "été.png"]
PLAIN = "file,label\nété.png,0\na 1.png,7\nb.png,12\n"
EXPECTED = [7, 12, 0]


def pictures(folder, names):
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        Image.new("L", (2, 2)).save(folder / name)
    return load_samples(folder, {"x": (1, 1, 2, 2)})


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    return pictures(tmp_path_factory.mktemp("pictures"), NAMES)


def labels_of(content, samples, folder):
    path = folder / "labels.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_labels(path, samples).tolist()


TABLES = {
    "plain": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": PLAIN.encode("utf-16-be"),
    "semicolons and decimal commas": "file;label\nété.png;0,0\na 1.png;7,0\nb.png;12,0",
    "Excel's sep line": "sep=;\n" + PLAIN.replace(",", ";"),
    "CRLF and empty rows": PLAIN.replace("\n", "\r\n,\r\n\r\n"),
    "CR": PLAIN.replace("\n", "\r"),
    "title": "Labels,\nchecked; May 2024\n\n" + PLAIN,
    "capitals": PLAIN.upper(),
    "quotes and spaces": '"Class ID" , "File name"\n"0", "été.png"\n 7 ,a 1.png\n="12",b.png',
    "pandas index": ",file,label\n0,été.png,0\n1,a 1.png,7\n2,b.png,12",
    "no header": "My set\nété.png,0\na 1.png,7\nb.png,12",
    "unknown header": "Datei;Klasse\nété.png;0\na 1.png;7\nb.png;12",
    "spaces": "été.png 0\na 1.png 7\nb.png 12",
    "no suffixes": PLAIN.replace(".png", ""),
    "Windows paths": PLAIN.replace("\nb", "\nC:\\data\\b"),
    "decomposed accents": unicodedata.normalize("NFD", PLAIN),
    "rows for other files": PLAIN + "gone.png,3",
    "one column": "label\n7\n12\n0",
    "one column with a title": "Test set, 2024\n7\n12\n0",
    "np.savetxt": "7.000000000000000000e+00\n1.200000000000000000e+01\n0.000000000000000000e+00",
}


@pytest.mark.parametrize("content", TABLES.values(), ids=TABLES)
def test_a_table_reads_the_same_however_it_was_saved(content, samples, tmp_path):
    assert labels_of(content, samples, tmp_path) == EXPECTED


MISTAKES = {
    "line 2: byte 0xe9": PLAIN.encode("cp1252"),
    "line 3: the label '7.5'": PLAIN.replace("7", "7.5"),
    "line 3: the label '1.000'": PLAIN.replace("7", "1.000"),
    "line 3: the label 'N/A'": PLAIN.replace("7", "N/A"),
    "line 3: the label '-1'": PLAIN.replace("7", "-1"),
    "line 3 has no label": PLAIN.replace("7", ""),
    "lines 4 and 5": PLAIN + "b.png,1",
    "no row for .*b.png": PLAIN.replace("b.png", "c.png"),
    "2 labels for 3 samples": "1\n2",
    "which column": "0,1\n1,1\n2,0",
    "no labels": "file,label\n",
    "workbook": b"PK\3\4",
}


@pytest.mark.parametrize(("words", "content"), MISTAKES.items(), ids=MISTAKES)
def test_a_mistake_in_a_table_is_named(words, content, samples, tmp_path):
    with pytest.raises(HptqError, match=words):
        labels_of(content, samples, tmp_path)


def test_class_names_are_numbered_in_sorted_order_with_a_warning(samples, tmp_path):
    with pytest.warns(HptqWarning, match="'cat' as 0"):
        assert labels_of("Dog\ncat\ndog", samples, tmp_path) == [1, 0, 1]


def test_folders_tell_files_of_one_name_apart(tmp_path):
    samples = pictures(tmp_path, ["a/1.png", "b/1.png"])
    assert labels_of("b\\1.png,5\nset/a/1.png,6", samples, tmp_path) == [6, 5]


@pytest.mark.parametrize(
    ("names", "expected"),
    [(["cat/1.png", "cat/2.png", "dog/x/1.png"], [0, 0, 1]), (["10/a.png", "2/a.png"], [10, 2])],
)
def test_class_folders_are_labels(names, expected, tmp_path):
    (tmp_path / names[-1]).parent.mkdir(parents=True)
    samples = pictures(tmp_path, names)
    assert load_labels(find_labels(samples), samples).tolist() == expected


def test_a_labels_file_in_the_folder_comes_before_class_folders(tmp_path):
    samples = pictures(tmp_path, ["a/1.png", "b/2.png"])
    (tmp_path / "Labels.CSV").write_text("1.png,8\n2.png,9")
    assert load_labels(find_labels(samples), samples).tolist() == [8, 9]


def test_labels_in_an_archive_follow_a_slice_of_its_samples(tmp_path):
    np.savez(tmp_path / "a.npz", x=np.zeros((4, 2)), y=[5, 6, 7, 8])
    samples = load_samples(tmp_path / "a.npz", {"x": (1, 2)})[::-2]
    assert load_labels(find_labels(samples), samples).tolist() == [8, 6]


def test_an_input_named_y_is_not_the_labels(tmp_path):
    np.savez(tmp_path / "a.npz", x=np.zeros((4, 2)), y=np.zeros((4, 2)))
    assert find_labels(load_samples(tmp_path / "a.npz", {"x": (1, 2), "y": (1, 2)})) is None


def test_labels_are_grouped_as_a_fixed_batch_is():
    samples = load_samples(np.zeros((4, 3)), {"x": (2, 3)})
    assert load_labels([5, 6, 7, 8], samples).tolist() == [[5, 6], [7, 8]]


def test_pairing_by_order_warns_where_10_sorts_before_2(tmp_path):
    with pytest.warns(HptqWarning, match="10 comes before 2"):
        load_labels([0, 1], pictures(tmp_path, ["2.png", "10.png"]))


PIECES = [
    *NAMES,
    *[
        "0",
        "7",
        "1.5",
        "1e+99",
        "file",
        "label",
        "cat",
        "sep=",
        "#",
        '"',
        "'",
        "=",
        ",",
        ";",
        "|",
        "\\",
        "²",
        "٣",
    ],
    *" \t\n\n\r\0",
]


@pytest.mark.filterwarnings("ignore::hptq_tvm.errors.HptqWarning")
@settings(max_examples=500)
@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join) | st.binary(max_size=20))
def test_any_file_gives_a_label_a_sample_or_a_message(samples, tmp_path, content):
    try:
        assert len(labels_of(content, samples, tmp_path)) == len(samples)
    except HptqError as error:
        assert "labels.csv" in str(error)
