"""Methods by name: one registry for the library, the command line and the contract tests."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from recalibrators.baselines import dirichletcal
from recalibrators.baselines.binary import BetaCalibrator, PlattScaling, SplineCalibrator
from recalibrators.baselines.binning import HistogramBinning
from recalibrators.baselines.controls import ClassPrior, Uncalibrated
from recalibrators.baselines.ensemble import EnsembleTemperatureScaling
from recalibrators.baselines.isotonic import OneVsRestIsotonic
from recalibrators.baselines.order_invariant import OrderInvariantNetwork, ZeroNetwork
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
from recalibrators.brenier.estimators import BrenierCalibrator
from recalibrators.brenier.link import BrenierLinkCalibrator
from recalibrators.checks.errors import DataError
from recalibrators.single_index.brenier import BrenierSingleIndex
from recalibrators.single_index.least_squares import CalibratedLeastSquares
from recalibrators.single_index.legendretron import LegendreTron
from recalibrators.single_index.logistic import MultinomialLogistic


@dataclass(frozen=True)
class Method:
    """All that is known of a method: its estimator, and the options that its id stands for.

    `title` names it in a table, and `remark` follows that in a list of methods. One that `keeps_top_class`
    never changes which class of a row is the most probable, except by tying it with another.
    """

    estimator: Callable[..., Any]
    title: str
    options: Mapping[str, Any] = field(default_factory=dict)
    remark: str = ""
    in_paper: bool = False
    keeps_top_class: bool = False

    @property
    def summary(self) -> str:
        """A line about it."""
        return f"{self.title}: {self.remark}" if self.remark else self.title

    def make(self, **options: Any) -> Any:
        """A new estimator. `set_params` refuses an unknown option by name."""
        return self.estimator(**self.options).set_params(**options)


def _brenier(k: int, estimator: Callable[..., Any] = BrenierCalibrator) -> Method:
    remark = f"Brenier isotonic regression with {k} cells"
    return Method(estimator, f"Brenier (k = {k})", {"n_bins": k}, remark, in_paper=True)


CALIBRATORS = {
    "none": Method(Uncalibrated, "Uncalibrated", in_paper=True, keeps_top_class=True),
    "prior": Method(ClassPrior, "Class frequencies", remark="a control that ignores the scores"),
    "bin": Method(HistogramBinning, "Histogram binning", remark="one-vs-rest", in_paper=True),
    "dir": Method(DirichletCalibrator, "Dirichlet calibration", in_paper=True),
    "irp": Method(RecursivePartitioning, "Recursive partitioning", in_paper=True),
    "ir": Method(OneVsRestIsotonic, "Isotonic regression", remark="one-vs-rest", in_paper=True),
    "ms": Method(MatrixScaling, "Matrix scaling", in_paper=True),
    "oi": Method(OrderInvariantNetwork, "Order-invariant network", in_paper=True, keeps_top_class=True),
    "ts": Method(TemperatureScaling, "Temperature scaling", in_paper=True, keeps_top_class=True),
    "platt": Method(PlattScaling, "Platt scaling", remark="affine in the log odds; one-vs-rest"),
    "beta": Method(BetaCalibrator, "Beta calibration", remark="one-vs-rest"),
    "spline": Method(SplineCalibrator, "Spline calibration", remark="one-vs-rest"),
    "venn-abers": Method(VennAbersCalibrator, "Venn–Abers", remark="isotonic, with an interval; one-vs-rest"),
    "vs": Method(VectorScaling, "Vector scaling"),
    "sms": Method(StructuredMatrixScaling, "Structured matrix scaling"),
    "svs": Method(StructuredVectorScaling, "Structured vector scaling"),
    "ets": Method(EnsembleTemperatureScaling, "Ensemble temperature scaling", keeps_top_class=True),
    **{f"bir{k}": _brenier(k) for k in (15, 30, 50)},
    "bir-order": Method(
        BrenierLinkCalibrator, "Order-keeping Brenier link", {"keep_order": True}, keeps_top_class=True
    ),
    "bir-link": Method(
        BrenierLinkCalibrator, "Brenier link", remark="a fitted curve in place of the softmax"
    ),
    "bir-smooth": Method(SmoothBrenierCalibrator, "Smooth Brenier", remark="positive, with nothing to tune"),
    "auto": Method(AutoCalibrator, "Automatic calibration", remark="the one to use when in doubt"),
}
KEEP_TOP_CLASS = tuple(name for name, method in CALIBRATORS.items() if method.keeps_top_class)
#: The methods that need the dirichletcal extra.
DIRICHLETCAL = {
    f"dirichletcal-{kind}": Method(
        dirichletcal.Dirichletcal, f"{CALIBRATORS[kind].title} (dirichletcal)", {"kind": kind}
    )
    for kind in ("dir", "ms", "ts")
}
#: Methods that run only when asked for by name. They serve the replay of the paper.
EXTRAS = DIRICHLETCAL | {"oi-zero": Method(ZeroNetwork, "OI with all parameters 0", remark="it fits nothing")}
SINGLE_INDEX = {
    "log": Method(MultinomialLogistic, "Logistic regression", in_paper=True),
    "cls": Method(CalibratedLeastSquares, "Calibrated least squares", in_paper=True),
    "lt": Method(LegendreTron, "LegendreTron", in_paper=True),
    "bir30": _brenier(30, BrenierSingleIndex),
}
#: What scikit-learn and others call our methods, for the message about an unknown one.
OTHER_NAMES = {
    "isotonic": "ir",
    "sigmoid": "platt",
    "temperature": "ts",
    "dirichlet": "dir",
    "matrix": "ms",
    "vector": "vs",
    "histogram": "bin",
    "vennabers": "venn-abers",
}


def available() -> list[str]:
    """List the ids of the built-in calibrators.

    Returns
    -------
    list of str
        The ids that `make` takes. It also takes ``bir<k>`` for any number of cells k.

    Examples
    --------
    >>> import recalibrators as rc
    >>> rc.available()[-3:]
    ['bir-link', 'bir-smooth', 'auto']
    """
    return list(CALIBRATORS)


def find(name: str, methods: Mapping[str, Method] = CALIBRATORS | EXTRAS) -> Method:
    """Look a method up, taking `bir<k>` for any k."""
    if name in methods:
        return methods[name]
    if match := re.fullmatch(r"bir([1-9][0-9]{0,8})", name):
        return _brenier(int(match[1]), methods["bir30"].estimator)
    hint = name_hint(name, methods)
    raise DataError(f"unknown method {name!r}; {hint}choose from {', '.join(methods)}, or any bir<k>")


def name_hint(name: str, methods: Mapping[str, Method]) -> str:
    """For the message about an unknown method: our id for it, if others call one of these so."""
    ours = OTHER_NAMES.get(re.sub("[-_ ]|scaling|regression|calibration", "", name.casefold()))
    return f"here it is called {ours!r}; " if ours in methods else ""


def built_in(name: str) -> Method | None:
    """The calibrator or single-index model with this id, if there is one."""
    try:
        return find(name, CALIBRATORS | EXTRAS | SINGLE_INDEX)
    except ValueError:
        return None


def id_of(calibrator: Any) -> str | None:
    """The first id that stands for this calibrator's class and options, if any does."""
    for name, method in (CALIBRATORS | EXTRAS).items():
        if method.estimator is type(calibrator) and method.options.items() <= calibrator.get_params().items():
            return name
    return None


def lacks_extra(name: str) -> bool:
    """Whether this is a method of the dirichletcal extra, and that is not installed."""
    return name in DIRICHLETCAL and not dirichletcal.is_installed()


def make(name: str, **options: Any) -> Any:
    """Create a calibrator from its id.

    Parameters
    ----------
    name : str
        An id from `available`, or ``bir<k>`` for any number of cells k. With the `dirichletcal` extra, there
        are also ``dirichletcal-dir``, ``dirichletcal-ms`` and ``dirichletcal-ts``.
    **options : dict
        Arguments of that calibrator's class. An unknown one raises a ValueError.

    Returns
    -------
    Calibrator
        A new calibrator, not yet fitted.

    Examples
    --------
    >>> import recalibrators as rc
    >>> rc.make("bir30", input_kind="logits")
    BrenierCalibrator(input_kind='logits', n_bins=30)
    """
    return find(name).make(**options)


def make_single_index(name: str, **options: Any) -> Any:
    """Create a single-index classifier from its id. It takes standardised features, not scores.

    Parameters
    ----------
    name : str
        One of ``log``, ``cls`` and ``lt``, or ``bir<k>`` for any number of cells k.
    **options : dict
        Arguments of that classifier's class. An unknown one raises a ValueError.

    Returns
    -------
    classifier
        A new scikit-learn classifier, not yet fitted.

    Examples
    --------
    >>> import recalibrators as rc
    >>> rc.make_single_index("cls", n_rounds=50)
    CalibratedLeastSquares(n_rounds=50)
    """
    return find(name, SINGLE_INDEX).make(**options)
