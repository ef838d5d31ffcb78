import subprocess
import sys

import pytest


@pytest.mark.parametrize("words", [["--help"], ["targets"], ["compile", "--help"]])
def test_quick_commands_do_not_import_tvm(words):
    command = [sys.executable, "-X", "importtime", "-m", "hptq_tvm", *words]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "hptq_tvm.cli" in imported
    assert not imported & {"tvm", "tvm_ffi", "onnx", "onnxruntime"}


def test_a_misspelled_or_missing_command_is_explained(hptq):
    assert "Did you mean 'compile'" in hptq("complie", status=2).err
    assert "Give a command" in hptq("", status=2).err
    assert "Give a model" in hptq("compile -o out", status=2).err


def test_control_characters_in_a_name_do_not_reach_the_terminal(hptq):
    assert "\x1b" not in hptq("compile -o out", "\x1b[2Jnet.onnx", status=2).err


def test_an_interrupted_pass_ends_quietly(paper, monkeypatch):
    def interrupt(_self, _graph):
        raise KeyboardInterrupt

    monkeypatch.setattr("hptq_stages.Equalize.apply", interrupt)
    assert paper(status=130).err.strip() == "Interrupted."
