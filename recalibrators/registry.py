"""Methods by name: one registry for the library, the command line and the contract tests."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from recalibrators.baselines import dirichletcal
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
)
from recalibrators.baselines.temperature import TemperatureScaling
from recalibrators.blends import AutoCalibrator, SmoothBrenierCalibrator
from recalibrators.brenier.estimators import BrenierCalibrator
from recalibrators.brenier.link import BrenierLinkCalibrator
from recalibrators.single_index.brenier import BrenierSingleIndex
from recalibrators.single_index.least_squares import CalibratedLeastSquares
from recalibrators.single_index.legendretron import LegendreTron
from recalibrators.single_index.logistic import MultinomialLogistic


@dataclass(frozen=True)
class Method:
    """An estimator class, a line about it, and the options that its name stands for."""

    estimator: Callable[..., Any]
    summary: str
    options: Mapping[str, Any] = field(default_factory=dict)

    def make(self, **options: Any) -> Any:
        """A new estimator. `set_params` refuses an unknown option by name."""
        return self.estimator(**self.options).set_params(**options)


def _brenier(k: int, estimator: Callable[..., Any] = BrenierCalibrator) -> Method:
    return Method(estimator, f"Brenier isotonic regression with {k} cells", {"n_bins": k})


CALIBRATORS = {
    "none": Method(Uncalibrated, "The base model's own probabilities"),
    "prior": Method(ClassPrior, "The class frequencies: a control that ignores the scores"),
    "bin": Method(HistogramBinning, "One-vs-rest histogram binning"),
    "dir": Method(DirichletCalibrator, "Dirichlet calibration"),
    "irp": Method(RecursivePartitioning, "Iterative recursive partitioning"),
    "ir": Method(OneVsRestIsotonic, "One-vs-rest isotonic regression"),
    "ms": Method(MatrixScaling, "Matrix scaling"),
    "oi": Method(OrderInvariantNetwork, "Order-invariant network"),
    "ts": Method(TemperatureScaling, "Temperature scaling"),
    "sms": Method(StructuredMatrixScaling, "Structured matrix scaling"),
    "svs": Method(StructuredVectorScaling, "Structured vector scaling"),
    "ets": Method(EnsembleTemperatureScaling, "Ensemble temperature scaling"),
    **{f"bir{k}": _brenier(k) for k in (15, 30, 50)},
    "bir-order": Method(
        BrenierLinkCalibrator, "The Brenier link, alike for all classes", {"keep_order": True}
    ),
    "bir-link": Method(BrenierLinkCalibrator, "The Brenier link: a fitted curve in place of the softmax"),
    "bir-smooth": Method(SmoothBrenierCalibrator, "A smooth, positive Brenier map with nothing to tune"),
    "auto": Method(AutoCalibrator, "A cross-validated blend: the one to use when in doubt"),
}
#: The methods that never change which class of a row is the most probable, except by tying it with another.
KEEP_TOP_CLASS = ("none", "ts", "ets", "oi", "bir-order")
#: Methods that run only when asked for by name.
EXTRAS = {
    f"dirichletcal-{kind}": Method(dirichletcal.Dirichletcal, f"dirichletcal's own {kind}", {"kind": kind})
    for kind in ("dir", "ms", "ts")
}
SINGLE_INDEX = {
    "log": Method(MultinomialLogistic, "Multinomial logistic regression"),
    "cls": Method(CalibratedLeastSquares, "Calibrated least squares"),
    "lt": Method(LegendreTron, "LegendreTron"),
    "bir30": _brenier(30, BrenierSingleIndex),
}


def available() -> list[str]:
    """The ids of the built-in calibrators, in table order. Any `bir<k>` works too."""
    return list(CALIBRATORS)


def find(name: str, methods: Mapping[str, Method] = CALIBRATORS | EXTRAS) -> Method:
    """Look a method up, taking `bir<k>` for any k."""
    if name in methods:
        return methods[name]
    if match := re.fullmatch(r"bir([1-9][0-9]{0,8})", name):
        return _brenier(int(match[1]), methods["bir30"].estimator)
    raise ValueError(f"unknown method {name!r}; choose from {', '.join(methods)}, or any bir<k>")


def make(name: str, **options: Any) -> Any:
    """A new, unfitted calibrator by its id.

    Parameters
    ----------
    name : one of `available()`, any `bir<k>`, or `dirichletcal-dir`, `-ms` or `-ts`
    **options : arguments of that calibrator's class. An unknown one raises ValueError.

    >>> make("bir30", input_kind="logits")
    BrenierCalibrator(input_kind='logits', n_bins=30)
    """
    return find(name).make(**options)


def make_single_index(name: str, **options: Any) -> Any:
    """A new, unfitted single-index classifier by its id. It takes standardised features, not scores.

    Parameters
    ----------
    name : `log`, `cls`, `lt` or any `bir<k>`
    **options : arguments of that classifier's class. An unknown one raises ValueError.

    >>> make_single_index("cls", n_rounds=50)
    CalibratedLeastSquares(n_rounds=50)
    """
    return find(name, SINGLE_INDEX).make(**options)
