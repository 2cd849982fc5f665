"""Files that bring their own split into calibration and test rows: npz, and CalArena's HDF5."""

import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bir_bench.files.arrays import Arrays, load_arrays, table_of_arrays
from bir_bench.files.binary import parsing
from bir_bench.files.table import check_cells
from bir_bench.messages import InputError, listing, quietly
from bir_bench.predictions.loading import Predictions, read_predictions
from bir_bench.predictions.request import Request

#: Each layout's names for the scores and labels of the calibration rows, then of the test rows.
NPZ_NAMES = ("cal_scores", "cal_labels", "test_scores", "test_labels")
HDF5_NAMES = ("probas_cal", "labels_cal", "probas_test", "labels_test")


def has_split(path: Path) -> bool:
    """Whether an npz file is meant to hold a split."""
    with zipfile.ZipFile(path) as archive:
        return any(f"{key}.npy" in archive.namelist() for key in NPZ_NAMES[:2])


def load_npz_split(request: Request) -> Predictions:
    """The calibration rows, and then the test rows."""
    arrays = load_arrays(request.file, Path(request.file))
    _require(request.file, arrays, NPZ_NAMES)
    return _joined(request.file, arrays, NPZ_NAMES, request)


def hdf5_groups(file: str) -> list[str]:
    """The groups that hold a task, each as DATASET/MODEL."""
    places: list[str] = []
    with _open_hdf5(file) as content:
        content.visit_links(places.append)
    parts = (place.rpartition("/") for place in places)
    groups = [*dict.fromkeys(group for group, _, key in parts if group and key in HDF5_NAMES)]
    if not groups:
        raise InputError(f"{file} has no group DATASET/MODEL with the arrays {listing(HDF5_NAMES)}")
    return groups


def load_hdf5_split(request: Request, group: str) -> Predictions:
    """One group's calibration rows, and then its test rows. Nothing else of the file is read."""
    name = f"{request.file}, {group}"
    with _open_hdf5(request.file) as content:
        _require(name, content[group], HDF5_NAMES)
        stored = {key: content[group][key] for key in HDF5_NAMES}
        check_cells(name, sum(array.size * max(1, array.dtype.itemsize // 8) for array in stored.values()))
        arrays = {key: np.asarray(array) for key, array in stored.items()}
    columns = np.arange(max((2, *arrays["probas_cal"].shape[1:2])))
    labels = [arrays["labels_cal"], arrays["labels_test"]]
    # In this layout labels count from 0, also where no row has the first class.
    if all(part.dtype.kind in "iuf" and np.isin(part, columns).all() for part in labels):
        request = replace(request, classes=request.classes or tuple(map(str, columns)))
    with quietly(but_for_warnings=True):
        return _joined(name, arrays, HDF5_NAMES, request)


@contextmanager
def _open_hdf5(file: str) -> Iterator[Any]:
    try:
        import h5py
    except ImportError:
        raise InputError(
            f"{file} is an HDF5 file, which needs the hdf5 extra: pip install '.[hdf5]'"
        ) from None
    with parsing(file, "HDF5"), h5py.File(file, "r", locking=False) as content:
        yield content


def _require(name: str, arrays: Any, keys: Sequence[str]) -> None:
    if missing := [key for key in keys if key not in arrays]:
        raise InputError(f"{name} lacks {listing(missing)}; a split needs the arrays {listing(keys)}")


def _joined(name: str, arrays: dict[str, np.ndarray], keys: Sequence[str], request: Request) -> Predictions:
    """Read both parts as one table, so that they have the same classes. The parts leave `arrays`."""
    whole, given = _stacked(name, {key: np.atleast_1d(arrays.pop(key)) for key in keys})
    if "classes" in arrays:
        whole["classes"] = arrays["classes"]
    name += f" ({given:,} calibration rows, then the test rows)"
    table = table_of_arrays(name, Path(request.file), "npz", whole, ["scores"])
    found = read_predictions(table, Request(request.file, classes=request.classes, logits=request.logits))
    return replace(found, given_split=given)


def _stacked(name: str, parts: Arrays) -> tuple[dict[str, np.ndarray], int]:
    """The scores and labels of all rows, and the number of calibration rows among them."""
    scores, labels, test_scores, test_labels = parts.values()
    rows_fit = 0 < len(scores) == len(labels) and 0 < len(test_scores) == len(test_labels)
    columns_fit = (scores.shape[1:], labels.shape[1:]) == (test_scores.shape[1:], test_labels.shape[1:])
    if not (rows_fit and columns_fit):
        shapes = (f"{key} {part.shape}" for key, part in parts.items())
        raise InputError(f"{name}: the arrays are empty or do not fit each other: {listing(shapes)}")
    with parsing(name, "array"):
        whole = {
            "scores": np.concatenate([scores, test_scores]),
            "labels": np.concatenate([labels, test_labels]),
        }
    return whole, len(scores)
