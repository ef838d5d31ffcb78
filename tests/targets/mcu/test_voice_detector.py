import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[3] / "examples" / "voice-detector"


@pytest.mark.needs("make", "arm-none-eabi-gcc", "qemu-system-arm")
def test_the_firmware_says_when_the_voice_starts_and_stops(tmp_path):
    tools = f"PYTHON={sys.executable}", f"HPTQ={sys.executable} -m hptq_tvm"
    command = ["make", "-C", EXAMPLE, f"BUILD={tmp_path}", *tools]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert not re.search(r"\.[ch]:\d+:\d+: warning", done.stderr)
    changes = re.findall(r"^(\d+) ms: voice (\w+)", done.stdout, re.MULTILINE)
    assert [what for _, what in changes] == ["starts", "stops"] * 2
    assert [int(time) for time, _ in changes] == pytest.approx([500, 1500, 2500, 3000], abs=100)
