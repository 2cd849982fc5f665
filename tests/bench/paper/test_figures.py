from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

import recalibrators as rc
from bir_bench.paper import figures as paper
from bir_bench.paper.maps import draw_calibration_map
from tests.support import overconfident


def arrow_lengths(calibrator, d=3):
    axes = Figure().subplots(1, 4)
    draw_calibration_map(calibrator.fit(*overconfident(60, d)), axes)
    return np.hypot(axes[0].collections[0].U, axes[0].collections[0].V)


def test_a_map_takes_any_three_class_calibrator():
    assert_allclose(arrow_lengths(rc.make("none")), 0, atol=1e-12)
    assert_allclose(arrow_lengths(rc.make("none", input_kind="logits")), 0, atol=1e-12)
    assert arrow_lengths(LogisticRegression()).max() > 0.1
    with pytest.raises(ValueError, match="three classes"):
        arrow_lengths(rc.make("ts"), d=4)


def test_the_figures_command(cli, monkeypatch):
    monkeypatch.setattr(paper, "MODELS", {"svm": "SVM", "mlp": "MLP"})
    monkeypatch.setattr(paper, "_paper_groups", lambda: {"nonparametric": ["irp"], "parametric": ["ts"]})
    cli("figures --trials 1")
    pictures = sorted(Path("results/figures").glob("*.png"))
    assert len(pictures) == 6
    for picture in pictures:
        assert imread(picture).std() > 0.05
        assert picture.with_suffix(".pdf").read_bytes().startswith(b"%PDF")


def test_figures_of_chosen_methods_and_data_sets(cli, refused, monkeypatch):
    monkeypatch.setattr(paper, "BIN_COUNTS", (3, 5))
    monkeypatch.setattr(paper, "MODELS", {"svm": "SVM", "mlp": "MLP"})
    done = cli("figures --trials 1 --method ts --dataset balance-scale --dataset glass")
    assert sorted(path.stem for path in Path("results/figures").glob("*.pdf")) == [
        *(f"maps-{model}-chosen-balance-scale" for model in ("mlp", "svm")),
        "trade-off-chosen-balance-scale",
        "trade-off-chosen-glass",
    ]
    assert "No maps of glass: they need three classes, and it has 6." in done.stderr
    assert "unknown method 'tz'" in refused("figures --method tz")
    assert "glas" in refused("figures --dataset glas")
