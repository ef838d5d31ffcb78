from pathlib import Path

import numpy as np

from hptq_tvm import plugins

DECODERS = Path(__file__).parents[2] / "examples" / "decoders"


def decode(name, outputs, input_shape):
    with plugins.using(str(DECODERS / f"{name}.py")):
        return plugins.find("hptq_decoders", name, "decoder").decode(outputs, input_shape)


def test_yolox_places_boxes_by_their_cells_and_drops_duplicates():
    cells = np.zeros((1, 4 * 8 + 2 * 4 + 1 * 2, 7))
    cells[0, 10] = 0.5, 0.5, np.log(2), 0, 0.9, 0, 1  # stride 8, row 1, column 2
    cells[0, 11] = -0.5, 0.5, np.log(2), 0, 0.8, 0, 1  # the same box from the next cell
    cells[0, 41] = 0.5, 0.5, 0, 0, 0.5, 0.5, 0  # stride 32, column 1
    boxes = decode("yolox", {"output": cells}, (1, 3, 32, 64))
    np.testing.assert_allclose(boxes, [[12, 8, 28, 16, 1, 0.9], [32, 0, 64, 32, 0, 0.25]])


def test_movenet_takes_the_peak_that_the_central_person_points_to():
    heatmap, center = np.zeros((2, 1, 8, 8, 1))
    regression, offset = np.zeros((2, 1, 8, 8, 2))
    center[0, 4, 3], center[0, 0, 0] = 0.6, 0.7
    regression[0, 4, 3] = 2, -1
    heatmap[0, 6, 2], heatmap[0, 0, 1] = 0.5, 0.9
    offset[0, 6, 2] = 0.25, 0.5
    outputs = {"heatmap": heatmap, "center": center, "regression": regression, "offset": offset}
    assert decode("movenet", outputs, (1, 32, 32, 3)).tolist() == [[10, 25, 0.5]]
