"""The one sentence that the summary and the report open with."""

from .. import plugins
from ..ir import Graph
from ..pipeline import options_of

#: From 20 dB on, the error is a tenth of an output's spread, and no benchmark model has lost a
#: point of top-1. Below 10 dB it is a third, and answers commonly change.
GOOD_DB, POOR_DB = 20.0, 10.0
#: Fewer samples than the first number can hide much, and more of them help up to the second.
_FEW_SAMPLES, _ENOUGH_SAMPLES = 32, 100

_EVALUATE = "run `hptq eval` on samples of your own"
#: The figure is the mean that benchmarks/quantized.py gives.
_GAIN = (
    "A few hundred samples, given with -c, would give each channel a range of its own, which"
    " brings a model about 3 dB nearer to its unrounded self, and would have its fidelity measured."
)


def verdict(graph: Graph) -> str:
    """Fit to ship, or what to try."""
    found = graph.assessment
    if found is None and graph.made_up:
        return (
            "Check before you ship: it has the file's own ranges, and no sample has tried it, so"
            f" {_EVALUATE}. {_GAIN}"
        )
    if found is None:
        return f"Check before you ship: no new samples have tried it, so {_EVALUATE}."
    # What a quantized file's own rounding explains is no fault of the package.
    outputs = [
        (found.sqnr_db[n], found.sqnr_db[n] < GOOD_DB and found.matches_source(n), port.name)
        for n, port in enumerate(graph.plain_outputs)
    ]
    decibels, explained, name = min([x for x in outputs if x[0] < GOOD_DB and not x[1]] or outputs)
    figure = f"{decibels:.1f} dB SQNR" + (f" at output {name!r}" * (len(graph.plain_outputs) > 1))
    figure += ", which is about all that the file's own rounding allows" * explained
    if decibels < POOR_DB and not explained:
        return f"Not fit to ship: with {figure} answers will often change, so {remedy(graph)}."
    if not found.unseen:
        return (
            f"Check before you ship: its {figure} comes from samples that it was fitted on, and"
            f" new ones will get less, so {_EVALUATE}."
        )
    if decibels < GOOD_DB and not explained:
        return (
            f"Check before you ship: with {figure} close answers may change, so {_EVALUATE}, or"
            f" {remedy(graph)}."
        )
    if graph.roles and graph.roles.count < _FEW_SAMPLES:
        return (
            f"Check before you ship: {figure} is good, but {graph.roles.count} samples show little"
            " of what a device will meet, so calibrate on a few hundred."
        )
    return f"Fit to ship: new samples like the calibration samples can expect {figure}."


def remedy(graph: Graph) -> str:
    """The change that is likeliest to raise the fidelity, as a clause."""
    if any(node.weight_storage[1] < 8 for node in graph.nodes):
        return "allow more flash, for 8-bit weights"
    if graph.roles and graph.roles.count < _FEW_SAMPLES:
        return "calibrate on a few hundred samples"
    passes = plugins.offers("hptq_passes")
    if any("min-sqnr=" in step.text for step in graph.history):
        if graph.roles and graph.roles.count < _ENOUGH_SAMPLES:
            return "calibrate on a few hundred samples"
        return "cut the model before its worst layer with --outputs"
    names = passes.keys() & {step.name for step in graph.history}
    can_widen = any("min-sqnr" in options_of(passes[name].value) for name in names)
    return f"try {'' if can_widen else '--preset best with '}--min-sqnr {GOOD_DB:g}"
