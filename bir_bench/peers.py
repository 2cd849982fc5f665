"""CalArena's methods, as the probmetrics package has them. They need the `peers` extra.

Nothing is computed here. `Peer` only seeds probmetrics' own class, silences it and keeps it to one thread.
"""

import io
import logging
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from functools import cache, partial, partialmethod
from importlib import import_module, metadata
from typing import Any, Self
from unittest.mock import patch

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from threadpoolctl import ThreadpoolController

from bir_bench.experiments.guard import guarded
from bir_bench.messages import InputError, require_known
from recalibrators.validation import UnsuitableError

__all__ = ["Peer", "available"]

INSTALL = 'in a clone, run pip install ".[peers]"'
#: Distributions whose module has another name.
MODULES = {"uncertainty-calibration": "calibration", "pytorch-minimize": "torchmin"}
#: The kernel method holds a matrix of test rows × calibration rows, so it predicts so many at a time.
KERNEL_ROWS = 1000
#: How far from 1 the sum of a row may be for probmetrics, and how far rounding may have moved it.
EXACT_SUM, ROUNDED_SUM = 1e-6, 0.1
ONE_VS_REST = "MulticlassOneVsRestCalibrator"


@dataclass(frozen=True)
class Entry:
    """One method of CalArena: its class in `probmetrics.calibrators` for two classes, and that for more.

    None is for tasks on which CalArena does not run it. It needs probmetrics and the `packages`.
    """

    title: str
    two_classes: str | None
    more_classes: str | None
    options: Mapping[str, Any] = field(default_factory=dict)
    packages: tuple[str, ...] = ()


def _any_task(title: str, name: str, *packages: str, **options: Any) -> Entry:
    return Entry(title, name, name, options, packages)


def _one_vs_rest(title: str, name: str, *packages: str, **options: Any) -> Entry:
    return Entry(title, name, ONE_VS_REST, options, packages)


def _two_classes(title: str, name: str, *packages: str, **options: Any) -> Entry:
    return Entry(title, name, None, options, packages)


def _more_classes(title: str, name: str, *packages: str, **options: Any) -> Entry:
    return Entry(title, None, name, options, packages)


ENTRIES = {
    "peer-ts": _any_task("TS", "TemperatureScalingCalibrator"),
    "peer-ets": _any_task("ETS", "ETSCalibrator"),
    "peer-isotonic": _any_task("Isotonic", "SklearnCalibrator", method="isotonic", cv="prefit"),
    "peer-bbq": _any_task("BBQ", "NetcalBBQCalibrator", "netcal"),
    "peer-spline": _any_task("Spline", "MLISplineCalibrator", "splinecalib"),
    "peer-kernel": _any_task("Kernel", "KernelCalibrator"),
    "peer-xgboost": _any_task("XGBoost", "XGBoostCalibrator", "xgboost"),
    "peer-lightgbm": _any_task("LightGBM", "LightGBMCalibrator", "lightgbm"),
    "peer-catboost": _any_task("CatBoost", "CatBoostCalibrator", "catboost"),
    "peer-hist-uniform": _one_vs_rest("Hist-uniform", "BinaryHistogramBinningCalibrator", strategy="uniform"),
    "peer-hist-quantile": _one_vs_rest(
        "Hist-quantile", "BinaryHistogramBinningCalibrator", strategy="quantile"
    ),
    "peer-cir": _one_vs_rest("CIR", "CenteredIsotonicRegressionCalibrator", "cir-model"),
    "peer-venn-abers": Entry(
        "Venn-Abers", "BinaryVennAbersCalibrator", "VennAbersCalibrator", {}, ("venn-abers",)
    ),
    "peer-scaling-binning": _two_classes(
        "Scaling-Binning", "BinaryPlattBinnerCalibrator", "uncertainty-calibration"
    ),
    "peer-platt-probs": _two_classes("Platt-probs", "SklearnCalibrator", method="sigmoid", cv="prefit"),
    "peer-platt-logits": _two_classes("Platt-logits", "BinaryLogisticCalibrator", type="affine"),
    "peer-quadratic": _two_classes("Quadratic", "BinaryLogisticCalibrator", type="quadratic"),
    "peer-beta": _two_classes("Beta", "BetacalCalibrator", "betacal"),
    "peer-cdf-spline": _two_classes("CDF-Spline", "CDFSplineCalibrator"),
    "peer-vs": _more_classes("VS", "VectorScalingCalibrator"),
    "peer-svs": _more_classes("SVS", "SVSCalibrator"),
    "peer-ms": _more_classes("MS", "MatrixScalingCalibrator"),
    "peer-sms": _more_classes("SMS", "SMSCalibrator"),
    "peer-dirichlet": _more_classes(
        "Dirichlet", "DirichletCalibrator", "dirichletcal", "jax", n_cv=0, reg_lambda=1e-3, reg_mu=1e-3
    ),
}
#: What every entry needs, and what the extra installs only on Python 3.12 or newer.
COMMON_PACKAGES, NEWER_PACKAGES = ("probmetrics", "torch", "pytorch-minimize"), ("dirichletcal", "jax")


def available() -> list[str]:
    """The ids of CalArena's methods, for `Peer` and for a study."""
    return [*ENTRIES]


def versions(name: str) -> dict[str, str]:
    """The version of each package that an entry needs, of those that are installed."""
    needed = (*COMMON_PACKAGES, *ENTRIES[name].packages)
    return {package: version for package in needed if (version := _version(package))}


def missing_packages(name: str) -> list[str]:
    """What an entry needs of the extra, and lacks."""
    needed = (*COMMON_PACKAGES, *ENTRIES[name].packages)
    return [package for package in needed if package not in NEWER_PACKAGES and not _version(package)]


@cache
def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


class Peer(BaseEstimator):
    """One of CalArena's methods, with CalArena's options. It takes probabilities, and labels from 0.

    On a task for which CalArena does not have it, `fit` raises an `UnsuitableError`.

    Parameters
    ----------
    name : str
        One of `available()`, such as "peer-catboost".
    random_state : int, default=0
        The seed of the global generators while it runs. The boosted trees have fixed seeds of their own.
    expected_versions : dict, optional
        If the installed packages have others, `fit` raises an error. A study sets this for its workers.
    """

    def __init__(
        self, name: str, *, random_state: int = 0, expected_versions: Mapping[str, str] | None = None
    ) -> None:
        self.name = name
        self.random_state = random_state
        self.expected_versions = expected_versions

    def check_options(self) -> None:
        """Refuse an unknown name, and say what to install."""
        require_known("peer", self.name, ENTRIES)
        if missing := missing_packages(self.name):
            raise InputError(f"it needs {missing[0]}, from the peers extra; {INSTALL}")

    def fit(self, scores: ArrayLike, labels: ArrayLike) -> Self:
        """Fit probmetrics' calibrator, which is then `calibrator_`."""
        self.check_options()
        entry, scores, installed = ENTRIES[self.name], _probabilities(scores), versions(self.name)
        if self.expected_versions not in (None, installed):
            raise RuntimeError(f"a worker has {installed}, and not {self.expected_versions}")
        class_name = entry.two_classes if scores.shape[1] == 2 else entry.more_classes
        if class_name is None:
            raise UnsuitableError(
                f"it is for {'two classes' if entry.two_classes else 'three classes or more'}"
            )
        if not installed.keys() >= set(entry.packages):
            raise UnsuitableError("it needs dirichletcal, which the peers extra has on Python 3.12 or newer")
        with self._tamed():
            calibrators = import_module("probmetrics.calibrators")
            if class_name == ONE_VS_REST:
                binary = getattr(calibrators, str(entry.two_classes))(**entry.options)
                self.calibrator_ = getattr(calibrators, ONE_VS_REST)(binary)
            else:
                self.calibrator_ = getattr(calibrators, class_name)(**entry.options)
            self.calibrator_.fit(scores, np.asarray(labels))
        return self

    def predict_proba(self, scores: ArrayLike) -> np.ndarray:
        """Its calibrated probabilities, clipped to the range from 0 to 1, which CDF-Spline's leave."""
        scores = _probabilities(scores)
        step = KERNEL_ROWS if self.name == "peer-kernel" else len(scores)
        with self._tamed():
            blocks = [
                self.calibrator_.predict_proba(scores[i : i + step]) for i in range(0, len(scores), step)
            ]
        return np.concatenate(blocks, dtype=np.float64).clip(0, 1)

    @contextmanager
    def _tamed(self) -> Iterator[None]:
        """Seeded, silent and on one thread. Its libraries load first, or else neither would reach them."""
        with (
            guarded(),
            redirect_stderr(silence := io.StringIO()),
            redirect_stdout(silence),
            ExitStack() as stack,
        ):
            packages, threads = _loaded(self.name)
            stack.enter_context(guarded(self.random_state))  # which sends standard output to standard error
            stack.enter_context(threads.limit(limits=1))
            stack.callback(packages["torch"].set_num_threads, packages["torch"].get_num_threads())
            packages["torch"].set_num_threads(1)
            stack.callback(logging.disable, logging.root.manager.disable)
            logging.disable(logging.WARNING)
            if "catboost" in packages:
                stack.enter_context(_tamed_catboost(packages["catboost"]))
            yield


@cache
def _loaded(name: str) -> tuple[dict[str, Any], ThreadpoolController]:
    """An entry's packages and their pools of threads. Finding those takes longer than many a fit."""
    import_module("probmetrics.calibrators")
    modules = {package: MODULES.get(package, package.replace("-", "_")) for package in versions(name)}
    return {package: import_module(module) for package, module in modules.items()}, ThreadpoolController()


@contextmanager
def _tamed_catboost(catboost: Any) -> Iterator[None]:
    """CatBoost would take every core and write a folder, and probmetrics passes it no options."""
    classifier = catboost.CatBoostClassifier
    with (
        patch.object(catboost, "Pool", partial(catboost.Pool, thread_count=1)),
        patch.object(
            catboost, "CatBoostClassifier", partial(classifier, thread_count=1, allow_writing_files=False)
        ),
        patch.object(classifier, "predict_proba", partialmethod(classifier.predict_proba, thread_count=1)),
    ):
        yield


def _probabilities(scores: ArrayLike) -> np.ndarray:
    """Rows that were rounded are made to sum to 1, as probmetrics demands."""
    scores = np.asarray(scores, dtype=np.float64)
    if scores.ndim == 1:
        return np.column_stack([1 - scores, scores])
    totals = scores.sum(axis=1, keepdims=True)
    is_rounded = (np.abs(totals - 1) > EXACT_SUM) & (np.abs(totals - 1) < ROUNDED_SUM)
    return scores / np.where(is_rounded, totals, 1)
