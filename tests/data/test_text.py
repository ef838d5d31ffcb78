import pytest

from hptq_tvm.data import line_of_key, read_text, read_toml
from hptq_tvm.errors import HptqError

TOML = """\
name = "größe"  # ram = 1
flags = [
  "-O2",
]
[memory]
ram = 64
[[layer]]
bits = 8
[[layer]]
bits = 16
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_text_reads_the_same_in_any_unicode_encoding(encoding, newline, tmp_path):
    (tmp_path / "a.toml").write_text(TOML, encoding, newline=newline)
    assert read_text(tmp_path / "a.toml") == TOML
    assert read_toml(tmp_path / "a.toml")["name"] == "größe"


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("b = \u201cx\u201d", "straight quotes"),
        ('b = "C:\\Users"', "single quotes"),
        ("b = True", "lower case"),
        ("b = cortex-m4", "quotes"),
        ("b = [1", "must be TOML"),
    ],
)
def test_a_toml_error_has_its_line_and_advice(line, advice, tmp_path):
    (tmp_path / "a.toml").write_text(f"a = 1\n{line}\n", "utf-8")
    with pytest.raises(HptqError, match=f"a.toml, line 2: .*{advice}"):
        read_toml(tmp_path / "a.toml")


@pytest.mark.parametrize(
    ("keys", "line"),
    [(["flags"], 2), (["memory", "ram"], 6), (["layer", 1, "bits"], 10), (["ram"], None)],
)
def test_a_keys_line_is_found_in_its_own_table(keys, line, tmp_path):
    (tmp_path / "a.toml").write_text(TOML, "utf-8")
    assert line_of_key(tmp_path / "a.toml", *keys) == line


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(HptqError, match=r"a\.toml cannot be read"):
        read_toml(tmp_path / "a.toml")
