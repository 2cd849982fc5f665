"""The paper's figures."""

import re
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from itertools import chain, cycle, product
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import expit, softmax
from sklearn.isotonic import IsotonicRegression

from bir_bench.data.dataset import Dataset
from bir_bench.data.sources import Sources
from bir_bench.experiments.entries import Entries
from bir_bench.experiments.guard import guarded
from bir_bench.experiments.results import Results
from bir_bench.experiments.runner import Study, run_study, trained_scores
from bir_bench.experiments.settings import make_settings
from bir_bench.experiments.units import fitted_members
from bir_bench.experiments.workers import Pool, Problem
from bir_bench.messages import RunError, listing, notice
from bir_bench.paper.maps import maps_figure
from bir_bench.report.figures import BLUE, GREY, ORANGE, legend_of, styled
from bir_bench.report.names import names_of, score_name
from bir_bench.report.notes import gap_notes, warning_notes
from recalibrators import BrenierIsotonicRegression
from recalibrators.fitting import describe_error

DATASET = "balance-scale"
MODELS = {"mlp": "MLP", "svm": "Linear SVM", "nb": "Naive Bayes"}
NONPARAMETRIC = ("bir15", "bir30", "bir50", "bin", "irp", "ir", "prior")
BIN_COUNTS = (3, 5, 8, 10, 15, 20, 25, 30, 40, 50, 70, 100)
OTHER_LINES = list(product(("-", ":", "-."), (ORANGE, "#009e73", "#cc79a7", "black")))


def caption_of(stem: str) -> str:
    """What a figure shows, by its file's name. A choice of data sets or methods may follow the usual name."""
    if stem == "isotonic-1d":
        return (
            "In one dimension, Brenier isotonic regression with one cell a row is isotonic regression, as "
            "pooling adjacent violators (PAV) finds it. With 12 cells it is a coarser staircase."
        )
    if stem.startswith("trade-off"):
        return (
            "Log loss and L1 calibration error against the number of Brenier cells k. The band is one "
            "standard deviation over splits, and the dashed line is the uncalibrated model."
        )
    if found := re.match(r"maps-(.+?)-(chosen|nonparametric|parametric)", stem):
        model = MODELS.get(found[1], found[1])
        return (
            f"Calibration maps of the {found[2]} methods, with the base model {model}. "
            "Each triangle holds all scores of three classes. In the first, a line leads from a score to its "
            "calibrated value, and the others show the calibrated probability of one class each."
        )
    return stem


def paper_figures(
    sources: Sources,
    pool: Pool,
    trials: int | None,
    datasets: tuple[str, ...] = (),
    methods: tuple[str, ...] = (),
    models: tuple[str, ...] = (),
    **columns: Any,
) -> Iterator[tuple[str, Figure]]:
    """Each figure, with its file's name. A choice of data sets or methods shows in the names.

    `columns` are the options for a table's columns.
    """
    chosen: dict[str, Any] = {"protocol": "pooled", "datasets": datasets or (DATASET,), **columns}
    groups = {"chosen": Entries("methods", methods).names} if methods else _paper_groups()
    mapped = make_settings(
        "calibrate",
        methods=methods or tuple(chain(*groups.values())),
        options={"irp": {"resolution": 200}},
        models=models or tuple(MODELS),
        **chosen,
    )
    compared = make_settings(
        "calibrate",
        methods=("none", *(f"bir{k}" for k in BIN_COUNTS), *methods),
        models=models,
        trials=trials,
        **chosen,
    )
    maps, curves = Study.prepare(mapped, sources), Study.prepare(compared, sources)
    if not (datasets or methods or models):
        yield "isotonic-1d", one_dimension()
    suffixes = {dataset.name: f"-{dataset.name}" if datasets else "" for dataset in maps.datasets}
    for dataset in maps.datasets:
        if len(dataset.classes) != 3:
            notice(f"No maps of {dataset.name}: they need three classes, and it has {len(dataset.classes)}.")
            continue
        for name, figure in _maps(maps, dataset, groups, sources, pool):
            yield name + suffixes[dataset.name], figure
    results = run_study(curves, pool, sources.cache)
    if results.gaps:
        raise RunError(gap_notes(results)[0])
    for line in warning_notes(results):
        notice(line)
    stem = "trade-off-chosen" if methods or models else "trade-off"
    for name, suffix in suffixes.items():
        yield stem + suffix, trade_off(results, name, groups.get("chosen", ()))


@styled
def one_dimension() -> Figure:
    """Brenier regression beside PAV on a noisy sigmoid: the two coincide (the paper's Theorem 1)."""
    rng = np.random.default_rng(0)
    z, line = np.sort(rng.uniform(-5, 5, 60)), np.linspace(-5, 5, 1000)
    y = expit(z) + 0.12 * rng.standard_normal(len(z))
    figure = Figure(figsize=(6.8, 2.7))
    pav = IsotonicRegression().fit_transform(z, y)
    titles = {None: "One cell a row (exact)", 12: "12 cells of equal mass (transport solver)"}
    for panel, (k, title) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
        panel.plot(z, y, ".", color=GREY, markersize=4, label="observations")
        panel.plot(line, expit(line), ":", color="black", linewidth=0.8, label="sigmoid")
        panel.plot(line, BrenierIsotonicRegression(k).fit(z, y).predict(line), color=BLUE, label="Brenier")
        panel.plot(
            z, pav, "o", color=ORANGE, markersize=3, fillstyle="none", markeredgewidth=0.7, label="PAV"
        )
        panel.set(title=title, xlabel="z")
    figure.axes[0].set_ylabel("y")
    figure.axes[0].legend(loc="upper left")
    return figure


def _paper_groups() -> dict[str, list[str]]:
    others = [method for method in make_settings("calibrate").methods if method not in NONPARAMETRIC]
    return {"nonparametric": list(NONPARAMETRIC), "parametric": others}


def _maps(
    study: Study, dataset: Dataset, groups: Mapping[str, list[str]], sources: Sources, pool: Pool
) -> Iterator[tuple[str, Figure]]:
    units = {model: study.scores_unit(dataset, model, trial=0) for model in study.settings.models}
    trained = trained_scores({unit.key: unit for unit in units.values()}, pool, sources.cache)
    for model, unit in units.items():
        scores, title = trained[unit.key], f"{MODELS.get(model, model)} on {dataset.name}"
        if isinstance(scores, Problem):
            raise RunError(f"{model} failed: {scores.reason}")
        if scores.kind == "logits":  # margins lie outside the simplex
            scores = replace(scores, kind="probabilities", calibration=softmax(scores.calibration, axis=1))
            title += " (softmax of its margins)"
        for group, methods in groups.items():
            try:
                with guarded():
                    fitted = {
                        m: fitted_members(deepcopy(scores), study.recipe(dataset.name, model, m), seed=0)[0]
                        for m in methods
                    }
                    figure = maps_figure(
                        fitted, dataset.classes, title, study.settings.definitions.get("methods", ())
                    )
            except Exception as error:  # a plug-in may raise anything
                raise RunError(
                    f"cannot draw {listing(methods)} for {title}: {describe_error(error)}"
                ) from None
            yield f"maps-{re.sub(r'[^A-Za-z0-9.=]+', '-', model).strip('-')}-{group}", figure


@styled
def trade_off(results: Results, dataset: str = DATASET, others: Sequence[str] = ()) -> Figure:
    """Log loss and calibration error against k, with one standard deviation, and the means of `others`."""
    values = {row[1:4]: row.values for row in results.rows if row.dataset == dataset}
    names = {
        method: name for method, name in names_of(results).items() if method in others and method != "none"
    }
    models = results.settings["models"]
    figure = Figure(figsize=(max(3.4 * len(models), 4.6), 4.4))
    panels = figure.subplots(2, len(models), sharex=True, squeeze=False)
    for row, metric in zip(panels, ("log_loss", "l1_ce"), strict=True):
        label = score_name(metric)
        for panel, model in zip(row, models, strict=True):
            trials = np.array([values[model, f"bir{k}", metric] for k in BIN_COUNTS])
            mean, spread = trials.mean(axis=1), trials.std(axis=1)
            band = f"± 1 s.d. over {trials.shape[1]} splits"
            panel.plot(BIN_COUNTS, mean, "o-", color=BLUE, markersize=3, label="Brenier")
            panel.fill_between(
                BIN_COUNTS,
                (mean - spread).clip(0),
                mean + spread,
                color=BLUE,
                alpha=0.2,
                linewidth=0,
                label=band,
            )
            panel.axhline(
                np.mean(values[model, "none", metric]), linestyle="--", color=GREY, label="uncalibrated"
            )
            for (method, name), (dashes, colour) in zip(names.items(), cycle(OTHER_LINES)):
                panel.axhline(
                    np.mean(values[model, method, metric]),
                    linestyle=dashes,
                    color=colour,
                    linewidth=1,
                    label=name,
                )
            panel.set_xscale("log")
            panel.set_xticks([3, 5, 10, 15, 30, 50, 100], labels=["3", "5", "10", "15", "30", "50", "100"])
            panel.minorticks_off()
        row[0].set(ylabel=label)
    for column, model in enumerate(models):
        panels[0, column].set_title(f"{MODELS.get(model, model)} on {dataset}")
        panels[1, column].set_xlabel("number of cells k")
    legend_of(panels[0, 0], min(len(models) + 1, 3))
    return figure
