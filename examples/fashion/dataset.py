"""Write Fashion-MNIST as .npz files that `hptq` reads. Needs only numpy.

python dataset.py              # calibration.npz and test.npz, as committed
python dataset.py --full FILE  # all 10,000 test pictures
"""

import argparse
import gzip
from pathlib import Path

import numpy as np

DEBIAN_FOLDER = Path("/usr/share/datasets/fashion-mnist")
HERE = Path(__file__).parent
CALIBRATION_COUNT = 300
TEST_COUNT = 1000


def read_split(folder: Path, split: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the uint8 pictures, N x 1 x 28 x 28, and the labels of "train" or "t10k"."""
    pictures = read_idx(folder / f"{split}-images-idx3-ubyte.gz", header_bytes=16)
    labels = read_idx(folder / f"{split}-labels-idx1-ubyte.gz", header_bytes=8)
    return pictures.reshape(-1, 1, 28, 28), labels


def read_idx(path: Path, header_bytes: int) -> np.ndarray:
    if not path.exists():
        raise SystemExit(f"{path} is missing. Run: sudo apt install dataset-fashion-mnist")
    return np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=header_bytes).copy()


def main() -> None:
    parser = argparse.ArgumentParser(description="Write Fashion-MNIST as .npz files.")
    parser.add_argument("--dataset", type=Path, default=DEBIAN_FOLDER, help="the four idx files")
    parser.add_argument("--full", type=Path, metavar="FILE", help="write the whole test set here")
    args = parser.parse_args()

    pictures, labels = read_split(args.dataset, "t10k")
    if args.full:
        np.savez_compressed(args.full, pixels=pictures, labels=labels)
        return
    np.savez_compressed(HERE / "test.npz", pixels=pictures[:TEST_COUNT], labels=labels[:TEST_COUNT])
    pictures, _ = read_split(args.dataset, "train")
    np.savez_compressed(HERE / "calibration.npz", pixels=pictures[:CALIBRATION_COUNT])


if __name__ == "__main__":
    main()
