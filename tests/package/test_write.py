import errno
import json
import os
import subprocess
import sys
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hptq_tvm import backend, ir, package
from hptq_tvm.errors import HptqError, HptqWarning
from hptq_tvm.package import destination
from tests.backend.graphs import c_target, llvm_target, mobile_network, tiny_network

pytestmark = pytest.mark.needs("cc")


@pytest.fixture(scope="module")
def old():
    return backend.build(tiny_network(channels=3), c_target("-O0"), "old")


@pytest.fixture(scope="module")
def new():
    return backend.build(tiny_network(channels=5), c_target("-O0"), "new")


@pytest.fixture(params=["swapped", "file by file"])
def either_way(request, monkeypatch):
    if request.param == "file by file":
        monkeypatch.setattr(destination, "_swap", lambda *_: False)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


@pytest.mark.parametrize("target", [c_target, llvm_target])
def test_the_same_graph_gives_the_same_bytes_in_any_folder(target, tmp_path):
    for folder in ("a", "b c/d"):
        package.write(backend.build(mobile_network(16), target(), "net"), tmp_path / folder)
    assert contents(tmp_path / "a") == contents(tmp_path / "b c/d")


def test_the_manifest_describes_the_ports_and_the_layers(old, tmp_path):
    report = {"report.html": "é"}
    written = package.write(old, tmp_path / "p", lambda graph, manifest: report)
    manifest = package.load(tmp_path / "p").manifest
    assert manifest == written.manifest
    assert set(contents(tmp_path / "p")) == {*manifest["files"], "manifest.json"}
    assert set(manifest["files"]) == {
        "old.h",
        "old.c",
        "old_serial.h",
        "old_values.h",
        "old.ir",
        "main.c",
        "CMakeLists.txt",
        *report,
    }
    port, layer = manifest["inputs"][0], manifest["layers"][0]
    assert (port["name"], port["type"], port["exponent"], port["bytes"]) == ("x", "int8", -6, 32)
    assert (layer["name"], layer["shape"], layer["macs"]) == ("layer", [4, 4, 3], 4 * 4 * 3 * 18)
    assert 3 * 18 < manifest["sizes"]["constant_bytes"] < layer["flash_bytes"]


@pytest.mark.needs("size")
def test_flash_is_what_the_size_tool_reports(old, tmp_path):
    sizes = package.write(old, tmp_path / "p").manifest["sizes"]
    subprocess.run(["cc", "-O0", "-DHPTQ_NO_SELF_TEST", "-c", "p/old.c"], cwd=tmp_path, check=True)
    text, data = subprocess.check_output(["size", tmp_path / "old.o"]).splitlines()[1].split()[:2]
    assert sizes["flash_bytes"] == int(text) + int(data)


def test_too_much_flash_is_refused_with_both_figures(old, tmp_path):
    needed = package.write(old, tmp_path / "p").manifest["sizes"]["flash_bytes"]
    with pytest.raises(package.FlashExceeded, match=r"7 more than.*'layer'") as caught:
        package.write(replace(old, target=replace(old.target, flash=needed - 7)), tmp_path / "q")
    assert (caught.value.needed, caught.value.allowed) == (needed, needed - 7)
    assert not (tmp_path / "q").exists()


def test_without_its_compiler_a_c_package_is_still_written(old, tmp_path):
    with pytest.warns(HptqWarning, match="constants alone.*apt-get install gcc"):
        built = package.write(replace(old, target=c_target(cc="absent-cc")), tmp_path / "p")
    assert not built.manifest["sizes"]["flash_measured"]


@pytest.mark.parametrize("file", ["notes.txt", "manifest.json"])
def test_a_folder_that_is_not_a_package_is_left_alone(old, tmp_path, file):
    (tmp_path / file).write_text('{"format": "mine"}')
    with pytest.raises(HptqError, match="not a package"):
        package.write(old, tmp_path)
    with pytest.raises(HptqError, match="is a file"):
        package.check_destination(tmp_path / file / "inside")
    assert list(contents(tmp_path)) == [file]


def test_a_new_package_keeps_what_the_user_added_or_changed(old, new, tmp_path, either_way):
    folder = package.write(old, tmp_path / "p").path
    (folder / "build").mkdir()
    mine = {"build/app": b"1", "notes.txt": b"2", "main.c": b"3", "main.c.kept": b"4"}
    for name, data in mine.items():
        (folder / name).write_bytes(data)
    with pytest.warns(HptqWarning, match=r"kept as main\.c\.kept\.kept"):
        package.write(new, folder)
    mine["main.c.kept.kept"] = mine.pop("main.c")
    assert contents(folder) == contents(package.write(new, tmp_path / "q").path) | mine
    assert sorted(path.name for path in tmp_path.iterdir()) == ["p", "q"]


def test_the_current_folder_and_a_link_can_be_destinations(old, new, tmp_path, monkeypatch):
    (tmp_path / "real").mkdir()
    (tmp_path / "link").symlink_to("real")
    package.write(old, tmp_path / "link")
    monkeypatch.chdir(tmp_path / "real")
    package.write(new, ".")
    assert (tmp_path / "link").is_symlink()
    assert package.load(".").manifest["name"] == "new"


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "No space"), HptqError)],
)
def test_a_failure_leaves_the_previous_package(old, new, tmp_path, monkeypatch, failure, raised):
    def fail(*_):
        raise failure

    package.write(old, tmp_path / "p")
    before = contents(tmp_path)
    monkeypatch.setattr(ir, "save", fail)
    with pytest.raises(raised):
        package.write(new, tmp_path / "p")
    assert contents(tmp_path) == before


def test_a_kill_leaves_the_previous_package_and_the_next_write_tidies_up(old, tmp_path):
    before = contents(package.write(old, tmp_path / "p").path)
    script = (
        "import os, sys; from hptq_tvm.package.destination import staging\n"
        "with staging(sys.argv[1]) as folder:\n"
        "    (folder / 'old.c').write_text('half'); os.kill(os.getpid(), 9)"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "p"]).returncode == -9
    assert contents(tmp_path / "p") == before
    package.write(old, tmp_path / "p")
    assert os.listdir(tmp_path) == ["p"]  # noqa: PTH208


def edit_manifest(**changes):
    return lambda data: json.dumps(json.loads(data) | changes).encode()


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("old.c", lambda data: data + b" ", "damaged package: old.c has been edited"),
        ("old.ir", lambda data: data[:100], "damaged package: old.ir has been edited or cut"),
        ("old.h", None, "damaged package: old.h is missing"),
        ("manifest.json", None, "not a package"),
        ("manifest.json", lambda data: data[:300], "damaged package: manifest.json is not JSON"),
        ("manifest.json", lambda data: b"[" * 100_000, "damaged package"),
        ("manifest.json", edit_manifest(name="other"), "manifest.json has been edited"),
        ("manifest.json", edit_manifest(version=2), "version 2, newer .* Upgrade"),
    ],
)
def test_damage_is_named(old, tmp_path, file, change, message):
    path = package.write(old, tmp_path / "p").path / file
    path.write_bytes(change(path.read_bytes())) if change else path.unlink()
    with pytest.raises(HptqError, match=message):
        package.load(tmp_path / "p")


def test_a_damaged_package_can_be_compiled_again(old, tmp_path):
    before = contents(package.write(old, tmp_path / "p").path)
    (tmp_path / "p/manifest.json").write_bytes(before["manifest.json"][:300])
    assert contents(package.write(old, tmp_path / "p").path) == before


def test_a_mangled_manifest_is_refused_or_means_the_same(old, tmp_path):
    built = package.write(old, tmp_path / "p")
    original = (built.path / "manifest.json").read_bytes()
    scraps = st.sampled_from([b"null", b"[]", b"{}", b"NaN", b"9" * 5000, b'"', b"\\ud800"])

    @settings(max_examples=300)
    @given(st.integers(0, len(original)), st.integers(0, 30), scraps | st.binary(max_size=4))
    def check(start, length, scrap):
        mangled = original[:start] + scrap + original[start + length :]
        (built.path / "manifest.json").write_bytes(mangled)
        try:
            manifest = package.load(built.path).manifest
        except HptqError as error:
            assert "package" in str(error)
        else:
            assert manifest == built.manifest

    check()
