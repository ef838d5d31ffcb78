from pathlib import Path

from hptq_tvm import api

FASHION = Path(__file__).parents[2] / "examples" / "fashion"


def test_the_demo_model_is_accurate_and_loses_at_most_half_a_point(tmp_path):
    model = FASHION / "model.onnx"
    package = api.compile(model, FASHION / "calibration.npz", output=tmp_path / "package")
    score = api.evaluate(package, model, FASHION / "test.npz").scores["top-1"]
    assert score.float_model >= 0.88
    assert round(score.float_model - score.integer_model, 6) <= 0.005
