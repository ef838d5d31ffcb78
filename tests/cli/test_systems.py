"""Computers that have no compiler, or are not Linux."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from hptq_tvm import api, ir
from hptq_tvm.cli import main
from hptq_tvm.errors import HptqError
from hptq_tvm.target import cpu, load_target
from tests.backend.graphs import tiny_network

DEMO = Path(__file__).parents[2] / "examples" / "fashion"


def test_with_an_empty_path_compile_works_and_eval_uses_the_reference(tmp_path):
    def hptq(*words):
        bare = os.environ | {"PATH": "", "XDG_CACHE_HOME": str(tmp_path / "cache")}
        command = [sys.executable, "-m", "hptq_tvm", *words, "--json"]
        done = subprocess.run(command, env=bare, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    model, samples = DEMO / "model.onnx", DEMO / "calibration.npz"
    hptq("compile", model, "-c", samples, "--target", "cortex-m4", "-o", "out")
    result = hptq("eval", "out", "--model", model, "-i", samples)
    assert result["sqnr_db"]["logits"] > 25
    assert any("reference" in text and "not found" in text for text in result["warnings"])


@pytest.mark.parametrize("system", ["win32", "darwin"])
def test_off_linux_the_host_gets_portable_c_and_is_told(system, tmp_path, monkeypatch, capsys):
    vector = load_target("host")
    assert vector.llvm
    monkeypatch.setattr(cpu, "sys", type("System", (), {"platform": system}))
    ir.save(tiny_network(), tmp_path / "net.hptq")
    assert main(["compile", str(tmp_path / "net.hptq"), "-o", str(tmp_path / "p"), "--json"]) == 0
    assert "portable C" in json.loads(capsys.readouterr().out)["notes"][-1]
    assert api.load(tmp_path / "p").target.llvm is None
    with pytest.raises(HptqError, match="gives a library for Linux"):
        api.compile(tiny_network(), target=vector, output=tmp_path / "q")
