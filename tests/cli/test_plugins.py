import shlex
from pathlib import Path

from hptq_tvm import api

PLUGIN = """
from dataclasses import dataclass
from hptq_tvm.hookspecs import hookimpl
from hptq_tvm.pipeline import Pass, Placement, calibration_samples

@dataclass(frozen=True)
class Count(Pass):
    "Counts the samples."
    name = "count"
    divisor: int = 1

    def apply(self, graph):
        return graph.with_note(f"{len(calibration_samples()) // self.divisor} samples")

@hookimpl
def hptq_passes():
    return [Count]

@hookimpl
def hptq_placements():
    return [Placement("count", preset="paper", after="equalize")]

@hookimpl
def hptq_commands():
    def greet(parser):
        "Says hello."
        parser.set_defaults(run=lambda arguments: print("hello"))
    return {"greet": greet}
"""


def write(name, text=PLUGIN):
    Path(f"{name}.py").write_text(text)


def test_a_plugin_adds_a_pass_to_a_preset_and_a_command(hptq, paper):
    write("mine")
    assert "24 samples" in paper("-p", "mine", "--pass-config", "count.divisor=2").err
    assert ",count{divisor=2},weight-thresholds" in api.load("out").manifest["pipeline"]
    assert hptq("-p mine.py greet").out == "hello\n"
    assert "Counts the samples." in hptq("passes count -p mine").out
    assert "count" not in hptq("passes --preset paper").out


def test_a_plugin_can_be_turned_off(hptq):
    assert "refine: off" in hptq("plugins -p no:refine").out
    assert "Unknown preset 'best'" in hptq("passes --preset best -p no:refine", status=2).err
    assert "Did you mean 'refine'" in hptq("plugins -p no:refin", status=2).err
    assert "No plugin 'absent'" in hptq("plugins -p absent", status=2).err


def test_broken_plugins_are_reported_and_the_others_go_on(hptq):
    write("at_import", "import not_installed")
    write("in_hook", PLUGIN.replace("return [Count]", "raise ValueError('oh')"))
    write("misspelled", PLUGIN.replace("hptq_passes", "hptq_pases"))
    outcome = hptq("passes -p at_import -p in_hook -p misspelled")
    assert "equalize" in outcome.out and "count" not in outcome.out
    for words in ("'at_import' is broken: ModuleNotFound", "'in_hook' is broken", "hptq_pases"):
        assert words in outcome.err


def test_two_plugins_that_claim_one_name_are_both_named(hptq):
    write("rival", PLUGIN.replace('name = "count"', 'name = "equalize"'))
    assert (
        "'stages' and 'rival' both claim the name 'equalize'"
        in hptq("passes -p rival", status=2).err
    )


def test_a_crash_names_the_plugin_and_one_command_replays_it(hptq, paper, monkeypatch, tmp_path):
    write("mine")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    message = paper("-p", "mine", "--pass-config", "count.divisor=0", status=2).err
    assert "Pass 'count' of plugin 'mine' crashed: ZeroDivisionError" in message
    monkeypatch.chdir(tmp_path.parent)
    replayed = hptq("", *shlex.split(message.splitlines()[-1])[1:], status=2).err
    assert "crashed: ZeroDivisionError" in replayed
