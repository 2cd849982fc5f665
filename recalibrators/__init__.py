"""Multiclass probability calibration in the style of scikit-learn, around Brenier isotonic regression."""

from recalibrators import metrics
from recalibrators.base import Calibrator
from recalibrators.baselines.binning import HistogramBinning
from recalibrators.baselines.controls import ClassPrior, Uncalibrated
from recalibrators.baselines.isotonic import OneVsRestIsotonic
from recalibrators.baselines.order_invariant import OrderInvariantNetwork
from recalibrators.baselines.partition import RecursivePartitioning
from recalibrators.baselines.scaling import DirichletCalibrator, MatrixScaling, StructuredMatrixScaling
from recalibrators.baselines.temperature import TemperatureScaling
from recalibrators.brenier.estimators import BrenierCalibrator, BrenierIsotonicRegression
from recalibrators.classifier import CalibratedClassifier
from recalibrators.registry import available, make
from recalibrators.validation import UnsuitableError

__all__ = [
    "BrenierCalibrator",
    "BrenierIsotonicRegression",
    "CalibratedClassifier",
    "Calibrator",
    "ClassPrior",
    "DirichletCalibrator",
    "HistogramBinning",
    "MatrixScaling",
    "OneVsRestIsotonic",
    "OrderInvariantNetwork",
    "RecursivePartitioning",
    "StructuredMatrixScaling",
    "TemperatureScaling",
    "Uncalibrated",
    "UnsuitableError",
    "available",
    "make",
    "metrics",
]
