"""pluggy's ways to order and to wrap a hook."""

import pytest

from hptq_tvm import plugins
from hptq_tvm.errors import HptqError, HptqWarning


@pytest.fixture
def plugin(tmp_path):
    def write(name, options, *lines, hook="hptq_presets"):
        head = f"from hptq_tvm.hookspecs import hookimpl\n@hookimpl({options})\ndef {hook}():"
        (path := tmp_path / f"{name}.py").write_text("\n    ".join([head, *lines]))
        return str(path)

    return write


def presets(*requests):
    with plugins.using(*requests):
        return plugins.offers("hptq_presets")


@pytest.mark.parametrize(
    ("options", "lines"),
    [
        ("wrapper=True", ["return [*(yield), {'mine': 'equalize'}]"]),
        ("hookwrapper=True", ["(yield).get_result().append({'mine': 'equalize'})"]),
        (
            "hookwrapper=True",
            ["r = yield", "r.force_result([*r.get_result(), {'mine': 'equalize'}])"],
        ),
    ],
)
def test_a_wrapper_adds_under_its_own_name(plugin, options, lines):
    found = presets(path := plugin("adds", options, *lines))
    assert (found["mine"].value, found["mine"].plugin) == ("equalize", path)
    assert found["paper"].plugin == "stages"


def test_a_wrapper_replaces_and_drops(plugin):
    found = presets(plugin("only", "wrapper=True", "yield", "return [{'paper': 'equalize'}]"))
    assert {name: offer.value for name, offer in found.items()} == {"paper": "equalize"}


def test_a_wrapper_filters_passes(plugin):
    line = "return [[p for p in given if p.name != 'equalize'] for given in (yield)]"
    before = set(plugins.offers("hptq_passes"))
    with plugins.using(plugin("drops", "wrapper=True", line, hook="hptq_passes")):
        assert before - set(plugins.offers("hptq_passes")) == {"equalize"}


def test_first_and_last_are_kept(plugin):
    marks = {"last": "trylast=True", "a": "", "b": "", "first": "tryfirst=True"}
    names = list(presets(*(plugin(n, mark, f"return {{{n!r}: ''}}") for n, mark in marks.items())))
    assert names[0] == "first" and names[-3:] == ["a", "b", "last"]


def test_the_wrapper_that_is_tried_first_has_the_last_word(plugin):
    outer = plugin("outer", "wrapper=True, tryfirst=True", "return [*(yield), {'outer': ''}]")
    inner = plugin("inner", "wrapper=True", "return [*(yield), {'inner': ''}]")
    assert list(presets(outer, inner))[-2:] == ["inner", "outer"]


@pytest.mark.parametrize(
    "lines", [["1 / 0", "yield"], ["yield", "1 / 0"], ["yield"], ["yield", "return [7]"]]
)
def test_a_broken_wrapper_is_left_out(plugin, lines):
    sound = plugin("sound", "wrapper=True", "return [*(yield), {'mine': ''}]")
    with pytest.warns(HptqWarning, match=r"broken\.py' is broken"):
        found = presets(plugin("broken", "wrapper=True", *lines), sound)
    assert list(found) == [*presets(), "mine"]


def test_a_wrapper_may_not_give_a_name_twice(plugin):
    with pytest.raises(HptqError, match=r"'stages' and '.*twice\.py' both claim the name 'paper'"):
        presets(plugin("twice", "wrapper=True", "return [*(yield), {'paper': ''}]"))
