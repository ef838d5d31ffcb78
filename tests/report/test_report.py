import shlex
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

from hptq_tvm import api, ir
from hptq_tvm.report import render
from hptq_tvm.testing import Builder, random_samples

pytestmark = pytest.mark.filterwarnings("ignore:.*poor fidelity")

NAME = 'größe [1] "<b>&amp;</title>'


class Page(HTMLParser):
    """The tags, their attributes, and each text with the tag that it follows."""

    def __init__(self, markup):
        super().__init__()
        self.tags, self.attributes, self.texts = [], [], []
        self.feed(markup)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.attributes += attrs

    def handle_data(self, data):
        self.texts.append((self.tags[-1] if self.tags else "", data))

    def within(self, tag):
        return [text for name, text in self.texts if name == tag and text.strip()]


def compile_lopsided(folder, layers=None):
    """One channel of the first layer is 100 times the others, and the next reads just those."""
    b = Builder()
    first = b.conv(b.input(4, 4, 3), 3, weight=np.diag([100, 1, 1]), name=NAME)
    graph = b.graph(b.conv(first, 2, weight=[[0, 1, 1], [0, 1, -1]], name="reader"))
    options = api.Options(preset="paper", layers=layers or {})
    return api.compile(graph, random_samples(graph, 32), output=folder, target="c", options=options)


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    return compile_lopsided(tmp_path_factory.mktemp("report") / "package")


@pytest.fixture(scope="module")
def page(package):
    return Page((package.path / "report.html").read_text("utf-8"))


def test_names_from_the_model_stay_text(page):
    assert NAME in page.within("div")
    assert page.tags.count("b") == 5  # the summary's figures


def test_the_page_loads_nothing_and_its_links_lead_to_its_own_rows(page):
    assert not {"script", "link", "img", "iframe"} & set(page.tags)
    links = {value for key, value in page.attributes if key in ("href", "src")}
    assert links == {f"#{value}" for key, value in page.attributes if key == "id"}


def test_every_pass_and_every_tensors_histogram_is_there(package, page):
    assert {step.text.split("{")[0] for step in package.graph.history} <= set(page.within("div"))
    assert page.attributes.count(("class", "histogram")) == 3 + len(page.within("code"))


def test_the_first_flag_that_it_offers_mends_the_model(package, page, tmp_path):
    assert any("Layer 2 amplifies its error" in text for text in page.within("div"))
    flag, setting = shlex.split(page.within("code")[0])
    layers, _, assignment = setting.rpartition(":")
    mended = compile_lopsided(tmp_path / "package", {layers: dict([assignment.split("=")])})
    before, after = (p.graph["reader"].fidelity.accumulated for p in (package, mended))
    assert flag == "--layer-config" and before < 15 and after > 30


def test_a_tensor_that_clips_is_said_to(package):
    tensor = package.graph[NAME]
    narrow = replace(tensor, quantizer=ir.Quantizer.for_threshold(16))
    page = Page(render(package.graph.update(tensors=[narrow]), package.manifest))
    assert any("and the threshold is 16." in text for text in page.within("div"))
    assert page.within("code")[0].endswith("error=no-clipping'")


def test_only_settings_that_the_pipeline_reads_are_offered(package):
    narrow = replace(package.graph[NAME], quantizer=ir.Quantizer.for_threshold(16))
    graph = replace(package.graph.update(tensors=[narrow]), history=(ir.Step(text="fit-steps"),))
    flags = Page(render(graph, package.manifest)).within("code")
    assert flags and all("activation-thresholds.bits=16" in flag for flag in flags)


def test_a_layer_that_cancels_earlier_errors_is_not_blamed(package):
    figures = {"x": (50, 50), NAME: (45, 45), "reader": (20, 42)}
    tensors = [
        replace(package.graph[name], fidelity=ir.Fidelity(own=own, accumulated=accumulated))
        for name, (own, accumulated) in figures.items()
    ]
    assert "worst layers" not in render(package.graph.update(tensors=tensors), package.manifest)


def test_a_graph_with_no_measurements_still_has_a_report(package):
    bare = [replace(t, statistics=None, fidelity=None) for t in package.graph.tensors.values()]
    graph = replace(package.graph.update(tensors=bare), assessment=None)
    page = Page(render(graph, package.manifest))
    assert "not measured" in page.within("b")
