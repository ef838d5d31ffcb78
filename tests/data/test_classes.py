import numpy as np
import pytest

from hptq_tvm.data import ClassMismatch, find_labels, load_labels, load_samples, read_classes
from hptq_tvm.errors import HptqError, HptqWarning

PETS = ["sea lion", "dog", "cat"]


def folders(root, names):
    for name in names:
        (root / "set" / name).mkdir(parents=True)
        np.save(root / "set" / name / "a.npy", np.zeros((1, 2)))
    return load_samples(root / "set", {"x": (1, 2)})


def numbered(root, names, listed=None, count=3):
    """Each folder's class, by its name."""
    samples, classes = folders(root, names), read_classes(listed, count)
    labels = load_labels(find_labels(samples, classes), samples, classes=classes)
    return {file.parent.name: label for file, label in zip(samples.files, labels, strict=True)}


@pytest.mark.parametrize(
    ("expected", "listed"),
    [
        ({"a": 0, "b": 1, "c": 2}, None),
        ({"0": 0, "2": 2}, None),
        ({"0": 0, "2": 2}, PETS),
        ({"cat": 2, "Sea_Lion": 0}, PETS),
        ({"cat": 2}, PETS),
        ({"01": 0, "03": 2}, ["1", "2", "3"]),
        ({"1": 0, "2": 2}, ["1", "10", "2"]),
        ({"1": 0, "3": 2}, ["1 ant", "2 bee", "3 cat"]),
        ({"n02": 1, "bee": 2}, ["background", "n02", "bee"]),
        ({"cat": 2}, ["???", "???", "cat"]),
        ({"1 euro": 1, "0 euro": 2}, ["2 euro", "1 euro", "0 euro"]),
    ],
)
def test_a_folder_is_the_output_of_its_name(expected, listed, tmp_path):
    assert numbered(tmp_path, expected, listed) == expected


@pytest.mark.parametrize(
    ("words", "names", "listed"),
    [
        ("2 class folders, and the model has 3.*background", ["a", "c"], None),
        ("4 class folders", ["a", "b", "c", "d"], None),
        ("folder 3, and the model's classes are 0 to 2", ["1", "2", "3"], None),
        ("'cats' is not a class.*Did you mean 'cat'", ["cats", "dog"], PETS),
        ("'0' is not a class", ["0", "1"], ["1", "2", "3"]),
        ("'cat' is not a class", ["cat", "dog"], ["2 cat", "0 dog", "1 eel"]),
        ("'cat' to outputs 0 and 2", ["cat", "dog"], ["cat", "dog", "cat"]),
        ("names 2 classes, and the model has 3", ["cat", "dog"], ["cat", "dog"]),
    ],
)
def test_folders_that_do_not_match_the_outputs_are_refused(words, names, listed, tmp_path):
    with pytest.raises(ClassMismatch, match=words) as caught:
        numbered(tmp_path, names, listed)
    assert "--classes" in str(caught.value)


FILES = {
    "plain": "sea lion\ndog\ncat\n",
    "Windows": "\ufeffsea lion\r\ndog \r\n\r\ncat",
    "heading": "Class name\nsea lion\ndog\ncat",
    "comment": "# pets\nsea lion\ndog\ncat",
    "spreadsheet": '"sea lion";;\n"dog";;\n;;\n"cat";;',
    "numbered": "0 sea lion\n1 dog\n2 cat",
    "title": "Pets, 2024\nnumber,name,note\n0,sea lion,\n1,dog,big\n2,cat,",
    "table": '"id","name"\n"0","sea lion"\n"1","dog"\n"2","cat"',
    "dictionary": "0: 'sea lion',\n1: 'dog',\n2: 'cat',",
    "synsets": "n02077923 sea lion\nn02084071 dog, Canis familiaris\nn02121620 true cat, cat",
}


@pytest.mark.parametrize("text", FILES.values(), ids=FILES)
def test_a_file_of_classes_reads_the_same_however_it_was_saved(text, tmp_path):
    (tmp_path / "classes.txt").write_bytes(text.encode())
    classes = read_classes(tmp_path / "classes.txt", 3)
    assert [classes.number(name, "") for name in PETS] == [0, 1, 2]


def test_a_synset_tells_apart_classes_of_one_name():
    classes = read_classes(["n02012849 crane", "n03126707 crane"], 2)
    assert classes.number("n03126707", "") == 1
    with pytest.raises(ClassMismatch, match="outputs 0 and 1"):
        classes.number("crane", "")


def test_a_list_of_classes_called_labels_is_not_the_labels(tmp_path):
    (tmp_path / "set").mkdir()
    (tmp_path / "set/labels.txt").write_text("\n".join(PETS))
    assert numbered(tmp_path, ["cat", "dog"], tmp_path / "set/labels.txt") == {"cat": 2, "dog": 1}


def from_table(root, text, listed):
    (root / "labels.csv").write_text(text)
    samples = load_samples(np.zeros((2, 2)), {"x": (1, 2)})
    return load_labels(root / "labels.csv", samples, classes=read_classes(listed, 3)).tolist()


@pytest.mark.parametrize(
    ("text", "listed"),
    [("Cat\ndog", PETS), ("2\n1", PETS), ("3.0\n2.0", ["1", "2", "3"]), ("7\nx", ["a", "x", "7"])],
)
def test_a_tables_labels_are_looked_up(text, listed, tmp_path):
    assert from_table(tmp_path, f"label\n{text}", listed) == [2, 1]


@pytest.mark.parametrize(
    ("words", "listed"), [("names 2 classes, and the model has 3", None), ("line 2: 'eel'", PETS)]
)
def test_a_table_whose_names_do_not_match_the_outputs_is_refused(words, listed, tmp_path):
    with pytest.raises(HptqError, match=words):
        from_table(tmp_path, "cat\neel", listed)


def test_names_in_memory_are_looked_up_and_numbers_are_not():
    samples, classes = load_samples(np.zeros((2, 2)), {"x": (1, 2)}), read_classes(PETS, 3)
    assert load_labels(np.array(["cat", "dog"]), samples, classes=classes).tolist() == [2, 1]
    with pytest.warns(HptqWarning, match="unused"):
        assert load_labels([0, 2], samples, classes=classes).tolist() == [0, 2]
