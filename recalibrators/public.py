"""The names that `recalibrators` offers."""

import recalibrators.metrics as metrics  # `from` would ask the package, which is waiting for this module
from recalibrators.assessment.change import Change, before_after
from recalibrators.assessment.comparison import compare
from recalibrators.assessment.decisions import Decisions, decisions
from recalibrators.assessment.evaluation import evaluate, evaluate_top_class
from recalibrators.assessment.ranked_methods import Comparison
from recalibrators.assessment.reliability import plot_reliability, reliability
from recalibrators.assessment.results import Evaluation, TopClassEvaluation
from recalibrators.assessment.subgroups import Subgroups, evaluate_by
from recalibrators.base import Calibrator
from recalibrators.baselines.binary import BetaCalibrator, PlattScaling, SplineCalibrator
from recalibrators.baselines.binning import HistogramBinning
from recalibrators.baselines.controls import ClassPrior, Uncalibrated
from recalibrators.baselines.ensemble import EnsembleTemperatureScaling
from recalibrators.baselines.isotonic import OneVsRestIsotonic
from recalibrators.baselines.order_invariant import OrderInvariantNetwork
from recalibrators.baselines.partition import RecursivePartitioning
from recalibrators.baselines.scaling import (
    DirichletCalibrator,
    MatrixScaling,
    StructuredMatrixScaling,
    StructuredVectorScaling,
    VectorScaling,
)
from recalibrators.baselines.temperature import TemperatureScaling
from recalibrators.baselines.venn_abers import VennAbersCalibrator
from recalibrators.blends import AutoCalibrator, SmoothBrenierCalibrator
from recalibrators.brenier.estimators import BrenierCalibrator, BrenierIsotonicRegression
from recalibrators.brenier.link import BrenierLinkCalibrator
from recalibrators.checks.errors import DataError, DataWarning, UnsuitableError
from recalibrators.classifier import CalibratedClassifier
from recalibrators.export import export_onnx
from recalibrators.label_shift import estimate_shares, shift
from recalibrators.persistence import load, save
from recalibrators.registry import available, make, make_single_index
from recalibrators.regression.estimator import SmoothBrenierRegression
from recalibrators.single_index.brenier import BrenierSingleIndex
from recalibrators.single_index.least_squares import CalibratedLeastSquares
from recalibrators.single_index.legendretron import LegendreTron
from recalibrators.single_index.logistic import MultinomialLogistic
from recalibrators.tuning import TunedCalibrator

__all__ = [
    "AutoCalibrator",
    "BetaCalibrator",
    "BrenierCalibrator",
    "BrenierIsotonicRegression",
    "BrenierLinkCalibrator",
    "BrenierSingleIndex",
    "CalibratedClassifier",
    "CalibratedLeastSquares",
    "Calibrator",
    "Change",
    "ClassPrior",
    "Comparison",
    "DataError",
    "DataWarning",
    "Decisions",
    "DirichletCalibrator",
    "EnsembleTemperatureScaling",
    "Evaluation",
    "HistogramBinning",
    "LegendreTron",
    "MatrixScaling",
    "MultinomialLogistic",
    "OneVsRestIsotonic",
    "OrderInvariantNetwork",
    "PlattScaling",
    "RecursivePartitioning",
    "SmoothBrenierCalibrator",
    "SmoothBrenierRegression",
    "SplineCalibrator",
    "StructuredMatrixScaling",
    "StructuredVectorScaling",
    "Subgroups",
    "TemperatureScaling",
    "TopClassEvaluation",
    "TunedCalibrator",
    "Uncalibrated",
    "UnsuitableError",
    "VectorScaling",
    "VennAbersCalibrator",
    "available",
    "before_after",
    "compare",
    "decisions",
    "estimate_shares",
    "evaluate",
    "evaluate_by",
    "evaluate_top_class",
    "export_onnx",
    "load",
    "make",
    "make_single_index",
    "metrics",
    "plot_reliability",
    "reliability",
    "save",
    "shift",
]
