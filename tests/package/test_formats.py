"""`--format`, and packages in other people's builds."""

import json
import re
import subprocess
import warnings
from xml.etree import ElementTree

import numpy as np
import pytest

from hptq_tvm import api, ir
from hptq_tvm.cli import main
from hptq_tvm.errors import HptqError, HptqWarning
from hptq_tvm.package import FORMATS
from hptq_tvm.testing import hard_samples
from tests.backend.graphs import STRICT, llvm_target, streaming_network, tiny_network
from tests.package.test_c_api import shell

pytestmark = pytest.mark.needs("cc")

#: As little of each ecosystem as its example uses. Each ends the program at the first read.
STAND_INS = {
    "Arduino.h": """
        inline void delay(int) {}
        inline unsigned long micros() { return 0; }
        static struct {
          void begin(long) {}
          void write(uint8_t) {}
          void print(const char *) {}
          void println(unsigned long) {}
          void println(const char *text) { puts(text); }
          int available() { exit(0); }
          int read() { return 0; }
          operator bool() { return true; }
        } Serial;
        void setup(), loop();
        int main() { setup(), loop(); }""",
    "zephyr/kernel.h": """
        #define printk printf
        #define k_uptime_ticks() 0
        #define k_ticks_to_us_floor64(ticks) (ticks)""",
    "zephyr/drivers/uart.h": """
        struct device;
        #define DEVICE_DT_GET(node) NULL
        #define uart_poll_out(uart, code) ((void)uart, (void)code)
        #define uart_poll_in(uart, code) (exit(0), *code = 0)""",
    "driver/uart.h": """
        #define ESP_ERROR_CHECK(call)
        #define uart_write_bytes(uart, data, size) (void)data
        #define uart_read_bytes(uart, code, size, wait) (exit(0), *code = 0)
        void app_main(void);
        int main(void) { app_main(); }""",
    "esp_cpu.h": "#define esp_cpu_get_cycle_count() 0",
    "esp_timer.h": "#define esp_timer_get_time() 0",
    "freertos/FreeRTOS.h": "",
}
EXAMPLES = {
    "arduino": "examples/net_self_test/net_self_test.ino",
    "platformio": "examples/net_self_test/net_self_test.ino",
    "zephyr": "samples/self_test/src/main.c",
    "esp-idf": "examples/self_test/main/main.c",
}


def compiled(folder, form, graph=None, target="c", name="net"):
    return api.compile(
        graph or tiny_network(), output=folder, target=target, format=form, name=name
    )


def files_of(folder):
    return {p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file()}


@pytest.mark.parametrize("form", FORMATS)
def test_a_package_of_any_format_runs_and_lists_its_files(form, tmp_path):
    built = api.load(compiled(tmp_path / "p", form).path)
    samples = hard_samples(built.graph)[:1]
    got = built.run(samples, profile=True)
    np.testing.assert_equal(got.outputs, built.run(samples, reference=True).outputs)
    assert files_of(built.path) == {*built.manifest["files"], "manifest.json"}
    texts = (name for name in built.manifest["files"] if not name.endswith((".ir", ".html")))
    assert not any(re.search(r"@\w+@", (built.path / name).read_text()) for name in texts)


@pytest.mark.needs("c++")
@pytest.mark.parametrize("graph", [tiny_network, streaming_network])
@pytest.mark.parametrize("form", EXAMPLES)
def test_each_example_passes_its_self_test(form, graph, tmp_path):
    folder = compiled(tmp_path / "p", form, graph()).path
    for name, text in STAND_INS.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        includes = "".join(f"#include <{x}.h>\n" for x in ("stdint", "stdio", "stdlib"))
        (tmp_path / name).write_text(f"{includes}{text}\n")
    example = folder / EXAMPLES[form]
    compiler = ["c++", "-xc++", *STRICT[1:]] if example.suffix == ".ino" else ["cc", *STRICT]
    shell(*compiler, "-I.", "-I", folder / "src", example, folder / "src/net.c", cwd=tmp_path)
    assert shell(tmp_path / "a.out") == b"self-test passed\n"


def test_the_descriptions_are_well_formed_whatever_the_names(tmp_path):
    (target := tmp_path / "board.toml").write_text("version = 1\nname = '<a & \"b\">\\'\n")
    name = "x" * 40
    library = compiled(tmp_path / "a", "platformio", target=target, name=name).path
    assert json.loads((library / "library.json").read_text())["name"] == name
    pack = compiled(tmp_path / "b", "cmsis-pack", target=target, name=name).path
    root = ElementTree.parse(pack / f"hptq.{name}.pdsc").getroot()
    assert len(root.find("components/component").get("Cgroup")) <= 32
    listed = {file.get("name") for file in root.iter("file")}
    assert {x for x in files_of(pack) if x.endswith((".c", ".h"))} <= listed <= files_of(pack)
    (template,) = (pack / "templates").iterdir()
    shell("cc", *STRICT, "-I", pack / "src", "-fsyntax-only", template)


@pytest.mark.parametrize("is_inside", [False, True])
def test_another_format_replaces_what_hptq_wrote_and_keeps_the_rest(
    is_inside, tmp_path, monkeypatch
):
    folder = compiled(tmp_path / "p", "arduino").path
    if is_inside:  # The folder cannot be exchanged then.
        monkeypatch.chdir(folder)
    for name in ("src/mine.c", "src/net.h", "examples/mine/mine.ino"):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(name)
    with pytest.warns(HptqWarning, match=r"kept as src/net.h.kept"):
        built = compiled(folder, "zephyr")
    kept = files_of(folder) - {*built.manifest["files"], "manifest.json"}
    assert kept == {"src/mine.c", "src/net.h.kept", "examples/mine/mine.ino"}
    assert (folder / "src/net.h.kept").read_text() == "src/net.h"
    assert not (folder / "examples/net_self_test").exists()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        built = compiled(folder, "plain")
    assert files_of(folder) == {*kept, *built.manifest["files"], "manifest.json"}


def test_a_file_of_the_users_where_a_folder_must_go_is_kept(tmp_path):
    folder = compiled(tmp_path / "p", "plain").path
    (folder / "src").write_text("mine")
    with pytest.warns(HptqWarning, match=r"kept as src.kept"):
        compiled(folder, "esp-idf")
    assert (folder / "src.kept").read_text() == "mine"
    assert api.load(folder).manifest["layout"] == "esp-idf"


def test_a_format_that_cannot_be_made_is_refused(tmp_path):
    with pytest.raises(HptqError, match=r"no package format 'ardiuno'.*arduino"):
        compiled(tmp_path / "p", "ardiuno")
    with pytest.raises(HptqError, match="gives a compiled library"):
        compiled(tmp_path / "p", "arduino", target=llvm_target())


def test_a_config_file_can_give_the_format_and_the_classes(tmp_path):
    ir.save(tiny_network(), tmp_path / "net.hptq")
    (tmp_path / "names.txt").write_text("a\nb\nc\n")
    settings = {"model": "net.hptq", "target": "c", "output": "p", "format": "zephyr"}
    lines = (f'{key} = "{value}"' for key, value in (settings | {"classes": "names.txt"}).items())
    (tmp_path / "build.toml").write_text("\n".join(["version = 1", *lines]))
    assert main(["compile", "--config", str(tmp_path / "build.toml")]) == 0
    manifest = api.load(tmp_path / "p").manifest
    assert (manifest["layout"], manifest["classes"]) == ("zephyr", ["a", "b", "c"])


@pytest.mark.needs("cmake", "make", "arm-none-eabi-gcc")
@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("", "target_link_libraries(app PRIVATE cpu)"),
        ("", "target_compile_options(app PRIVATE ${flags})"),
        ("add_compile_options(${flags})", ""),
        ('list(JOIN flags " " CMAKE_C_FLAGS)', ""),
        (
            "",
            "target_link_libraries(app PRIVATE cpu)\ntarget_link_libraries(net PRIVATE cpu)\n"
            "target_compile_definitions(net PRIVATE NET_TRACE)",
        ),
    ],
)
def test_cmake_gives_the_model_the_flags_of_the_processor_however_a_project_sets_them(
    before, after, tmp_path
):
    compiled(tmp_path / "net", "plain", target="cortex-m4")
    (tmp_path / "trace.c").write_text("void net_trace(int layer) { (void)layer; }\n")
    (tmp_path / "CMakeLists.txt").write_text(f"""
        cmake_minimum_required(VERSION 3.15)
        set(CMAKE_SYSTEM_NAME Generic)
        set(CMAKE_C_COMPILER arm-none-eabi-gcc)
        set(CMAKE_TRY_COMPILE_TARGET_TYPE STATIC_LIBRARY)
        project(app C)
        set(flags -mcpu=cortex-m4 -mthumb -mfloat-abi=hard)
        add_library(cpu INTERFACE)
        target_compile_options(cpu INTERFACE ${{flags}})
        {before}
        add_subdirectory(net)
        add_executable(app net/main.c trace.c)
        target_link_libraries(app PRIVATE net)
        target_link_options(app PRIVATE ${{flags}} --specs=nosys.specs)
        {after}""")
    shell("cmake", "-S", tmp_path, "-B", tmp_path / "build")
    shell("cmake", "--build", tmp_path / "build")
    command = ["arm-none-eabi-objdump", "-d", tmp_path / "build" / "app"]
    listing = subprocess.run(command, capture_output=True, text=True).stdout
    assert "smlad" in listing
    assert bool(re.search(r"\bbl\b.*<net_trace>", listing)) == ("NET_TRACE" in after)
