"""Each file holds a pipeline, the IR before it, and the IR after it as worked out by hand."""

from pathlib import Path

import pytest

from hptq_tvm import plugins
from hptq_tvm.testing import assert_pass_gives

FILES = sorted(Path(__file__).parent.glob("*.hir"))
LRN = Path(__file__).parents[2] / "examples/operators/lrn.py"


def parts(file):
    command, _, rest = file.read_text().partition("\n")
    return command.removeprefix("// run: "), *rest.split("// gives:\n")


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_the_passes_give_the_text(file):
    with plugins.using(str(LRN)):
        assert_pass_gives(*parts(file))


def test_another_result_is_shown():
    pipeline, before, _ = parts(FILES[0].with_name("fuse-residuals.hir"))
    with pytest.raises(AssertionError, match=r'gives this instead(?s:.*)"conv" \(%x, %x\)'):
        assert_pass_gives(pipeline, before, before)
