import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[3] / "examples" / "keyword-spotting"


@pytest.mark.needs("make", "arm-none-eabi-gcc", "qemu-system-arm")
def test_the_firmware_names_each_clip(tmp_path):
    variables = (
        f"BUILD={tmp_path}",
        f"PYTHON={sys.executable}",
        f"HPTQ={sys.executable} -m hptq_tvm",
    )
    command = ["make", "-C", EXAMPLE, *variables]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert not re.search(r"\.[ch]:\d+:\d+: warning", done.stderr)
    heard = re.findall(r"^clip \d+: (\w+)", done.stdout, re.MULTILINE)
    assert heard == ["silence", "rising", "falling", "steady"] * 2
