import json
import sys

import numpy as np
import pytest
from PIL import Image

from hptq_tvm import plugins
from hptq_tvm.data import Classes, PictureRecipe, load_samples
from hptq_tvm.errors import HptqError, HptqWarning


def metric(name):
    return plugins.find("hptq_metrics", name, "metric")


def decode(name, output, input_shape):
    return plugins.find("hptq_decoders", name, "decoder").decode({"y": output}, input_shape)


def pictures(folder, recipe=None, shape=(1, 3, 8, 8), size=(32, 16)):
    (folder / "pictures").mkdir()
    for name in ("a.jpg", "b.jpg"):
        Image.new("RGB", size).save(folder / "pictures" / name)
    return load_samples(folder / "pictures", {"x": shape}, recipe)


SCORES = np.tile([7.0, 6, 5, 4, 3, 2, 1], (4, 1))


@pytest.mark.parametrize("labels", [np.array([0, 1, 4, 5]), np.eye(7)[[0, 1, 4, 5]]])
def test_top_k_counts_labels_among_the_k_best(labels):
    assert metric("top-1").score(SCORES, labels) == 1 / 4
    assert metric("top-5").score(SCORES, labels) == 3 / 4


def test_a_tie_goes_to_the_first_class():
    assert metric("top-1").score(np.ones((3, 4)), np.array([0, 1, 2])) == 1 / 3


def test_top_5_of_five_classes_has_no_meaning():
    assert metric("top-5").score(np.ones((1, 5)), np.array([0])) is None


@pytest.mark.parametrize("label", [7, -1, 0.5])
def test_a_label_that_is_no_class_is_named(label):
    with pytest.raises(HptqError, match="sample 2"):
        metric("top-1").score(SCORES, np.array([0, 0, label, 0]))


def test_labels_that_are_off_by_one_get_a_warning():
    with pytest.warns(HptqWarning, match="background"):
        assert metric("top-1").score(np.eye(30)[1:], np.arange(29)) == 0


def test_miou_counts_pixels_over_the_set_and_skips_the_unlabelled():
    answers = np.array([[[0, 0, 1, 1]], [[1, 1, 1, 2]]])
    labels = np.array([[[0, 1, 1, 1]], [[1, 0, 255, 255]]])
    assert metric("miou").score(answers, labels) == pytest.approx((1 / 3 + 3 / 5) / 2)


def test_a_coarse_answer_is_scaled_to_its_label():
    answer = np.array([[0, 1], [2, 3]])
    assert metric("miou").score([answer], [np.kron(answer, np.ones((2, 3), int))]) == 1


def test_a_segmenters_layout_follows_its_input():
    classes = np.array([[0, 1, 2], [2, 2, 0]])
    scores = np.eye(4)[classes][None]
    assert np.array_equal(decode("pixel-scores", scores, (1, 2, 3, 3)), classes)
    assert np.array_equal(
        decode("pixel-scores", scores.transpose(0, 3, 1, 2), (1, 3, 2, 3)), classes
    )
    assert np.array_equal(decode("pixel-classes", classes[None], (1, 2, 3, 3)), classes)


def test_one_channel_is_a_probability_unless_it_is_called_a_logit():
    output, shape = np.array([[[[0.2, 0.7]]]]), (1, 3, 1, 2)
    assert decode("pixel-scores", output, shape).tolist() == [[0, 1]]
    assert decode("pixel-logit", output, shape).tolist() == [[1, 1]]
    with pytest.raises(HptqError, match="pixel-logit"):
        decode("pixel-scores", output - 3, shape)


def test_black_and_white_masks_are_cropped_as_their_pictures_are(tmp_path):
    samples = pictures(tmp_path, PictureRecipe("crop"))
    mask = np.zeros((16, 32), np.uint8)
    mask[:, :9] = mask[:, 16:] = 255  # the crop begins at column 9
    for name in ("a.png", "b.png"):
        Image.fromarray(mask).save(tmp_path / name)
    labels = metric("miou").read_labels(tmp_path, samples)
    assert np.array_equal(labels, np.tile([0, 0, 0, 0, 1, 1, 1, 1], (2, 8, 1)))


@pytest.mark.parametrize(("value", "number"), [(255, 1), (200, 200)])
def test_a_letterboxs_padding_is_not_scored(value, number, tmp_path):
    samples = pictures(tmp_path, PictureRecipe("letterbox"))
    mask = np.zeros((16, 32), np.uint8)
    mask[4:, 8:] = value
    for name in ("a.png", "b.png"):
        Image.fromarray(mask).save(tmp_path / name)
    expected = np.full((8, 8), 7)  # the picture fills rows 2 to 5
    expected[2:6] = 0
    expected[3:6, 2:] = number
    labels = metric("miou").read_labels(tmp_path, samples)
    assert metric("miou").score([expected] * 2, labels) == 1
    assert (labels >= 0).sum() == 2 * 4 * 8


BOX = np.array([[0.0, 0, 10, 10, 0, 0]])


@pytest.mark.parametrize(
    ("boxes", "expected"),
    [
        ([[0, 0, 10, 10, 0, 0.9]], 1),
        ([[0, 0, 10, 7.2, 0, 0.9]], 0.5),  # an IoU of 0.72 passes five of the ten thresholds
        ([[20, 20, 30, 30, 0, 0.9], [0, 0, 10, 10, 0, 0.8]], 0.5),
        ([[0, 0, 10, 10, 1, 0.9]], 0),
        ([], 0),
    ],
)
def test_map_is_cocos(boxes, expected, capsys):
    assert metric("map").score([np.array(boxes)], [BOX]) == pytest.approx(expected)
    assert not capsys.readouterr().out


def test_map_without_pycocotools_gives_the_install_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "pycocotools.cocoeval", None)
    with pytest.raises(HptqError, match="pip install pycocotools"):
        metric("map").score([BOX], [BOX])


def coco_file(folder, annotations):
    images = [{"id": i, "file_name": f"val/{n}.jpg"} for i, n in ((5, "b"), (6, "a"))]
    categories = [{"id": 90, "name": "toothbrush"}, {"id": 3, "name": "car"}]
    document = {"images": images, "categories": categories, "annotations": annotations}
    (folder / "coco.json").write_text(json.dumps(document), "utf-8-sig")
    return folder / "coco.json"


def test_coco_boxes_land_in_the_inputs_pixels_with_classes_counted_from_zero(tmp_path):
    box = {"image_id": 5, "category_id": 90, "bbox": [8, 4, 16, 4], "iscrowd": 1}
    first, second = metric("map").read_labels(coco_file(tmp_path, [box]), pictures(tmp_path))
    assert (first.tolist(), second.tolist()) == ([], [[2, 2, 6, 4, 1, 1]])


def test_boxes_and_keypoints_move_with_a_letterbox(tmp_path):
    person = {"image_id": 6, "category_id": 3, "bbox": [8, 4, 16, 4], "keypoints": [32, 0, 2]}
    file, samples = coco_file(tmp_path, [person]), pictures(tmp_path, PictureRecipe("letterbox"))
    assert metric("map").read_labels(file, samples)[0].tolist() == [[2, 3, 6, 4, 0, 0]]
    assert metric("pck").read_labels(file, samples)[0].tolist() == [[8, 2, 1]]


def test_a_coco_category_is_the_class_of_its_name(tmp_path):
    file = coco_file(tmp_path, [{"image_id": 5, "category_id": 3, "bbox": [8, 4, 16, 4]}])
    classes = Classes(names=("person", "bicycle", "car"))
    assert metric("map").read_labels(file, pictures(tmp_path), classes=classes)[1][0, 4] == 2


def test_a_coco_file_that_lacks_a_field_is_named(tmp_path):
    with pytest.raises(HptqError, match=r"coco\.json.*'bbox' is missing"):
        metric("map").read_labels(coco_file(tmp_path, [{"image_id": 5}]), pictures(tmp_path))


def test_coco_keypoints_are_the_largest_persons(tmp_path):
    people = [
        {"image_id": 6, "bbox": [0, 0, 2, 2], "keypoints": [1, 1, 2, 1, 1, 2]},
        {"image_id": 6, "bbox": [0, 0, 9, 9], "keypoints": [8, 4, 2, 0, 0, 0]},
    ]
    first, second = metric("pck").read_labels(coco_file(tmp_path, people), pictures(tmp_path))
    assert (first.tolist(), second.tolist()) == ([[2, 2, 1], [0, 0, 0]], [])


def test_pck_allows_a_tenth_of_the_persons_size():
    label = np.array([[0, 0, 1], [20, 50, 1], [10, 10, 1], [500, 500, 0]])
    answer = label + np.array([[3, 3.9, 0], [3, 4.1, 0], [0, 0, 0], [99, 99, 0]])
    assert metric("pck").score([answer], [label]) == 2 / 3
