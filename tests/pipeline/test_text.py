from dataclasses import dataclass

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hptq_tvm.errors import HptqError
from hptq_tvm.pipeline import Pass, parse_pipeline, preset_passes


def test_options_take_their_fields_types():
    outliers, thresholds = parse_pipeline(
        " remove-outliers{z=3.5} ,\n activation-thresholds { error=mae, n = 4 }"
    )
    assert (outliers.z, thresholds.error, thresholds.n) == (3.5, "mae", 4)


@pytest.mark.parametrize("preset", ["paper", "best"])
def test_a_preset_prints_as_text_that_parses_back(preset):
    passes = preset_passes(preset)
    assert parse_pipeline(",".join(map(str, passes))) == passes


def test_text_values_are_quoted_where_they_must_be():
    @dataclass(frozen=True)
    class Tag(Pass):
        name = "tag"
        first_label: str = "a {b}"
        loud: bool = False
        limit: int | None = None

        def apply(self, graph):
            return graph

    assert str(Tag()) == 'tag{first-label="a {b}" loud=false}'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("equalise", "Did you mean 'equalize'"),
        ("shift-negative{alfa=1}", "no option 'alfa'. Did you mean 'alpha'"),
        ("remove-outliers{z=high}", "takes a number"),
        ("remove-outliers{z=nan}", "takes a number"),
        ("weight-thresholds{per=chanel}", "Did you mean 'channel'"),
        ("remove-outliers{z=3", "character 20: expected option=value, or a closing brace"),
        ("remove-outliers{z=3 z=4}", "only once"),
        ("equalize correct-bias", "character 10: expected a comma"),
        ("equalize,,lower", "character 10: expected the name of a pass"),
    ],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(HptqError, match=message):
        parse_pipeline(text)


WORDS = [
    "remove-outliers",
    "equalize",
    "z",
    "n",
    "=",
    "{",
    "}",
    ",",
    " ",
    '"',
    "\\",
    "3",
    "-1",
    "1e999",
    "é",
]


@given(st.lists(st.sampled_from(WORDS), max_size=12).map("".join) | st.text(max_size=20))
def test_any_text_parses_and_prints_back_or_is_refused(text):
    try:
        passes = parse_pipeline(text)
    except HptqError as error:
        assert str(error)
    else:
        assert parse_pipeline(",".join(map(str, passes))) == passes
