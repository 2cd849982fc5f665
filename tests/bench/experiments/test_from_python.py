"""`bir_bench.run` and `load`, with methods as a notebook has them."""

import doctest
import importlib
import json
import random
import subprocess
import sys
import threading
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_iris
from sklearn.naive_bayes import GaussianNB

import bir_bench
import recalibrators as rc
from bir_bench import api
from bir_bench.experiments.recipes import display_name_and_id
from tests.support import csv_rows, overconfident

QUICK = dict(datasets=["glass"], models=["nb"], metrics=["brier"], trials=2, jobs=1)
LINE = "calibrate --dataset glass --model nb --metric brier --trials 2"
CELL = """
import functools, random, warnings
import numpy as np
SHARE = 0.0
TABLE = np.zeros(1)

@functools.cache
def extra():
    return 0.0

class Base:
    more = 0.0

class Flat(Base):
    def __init__(self, share=0.0):
        self.share = share
    def fit(self, scores, labels):
        return self
    @functools.cached_property
    def total(self):
        return self.share + SHARE + TABLE[0] + extra() + self.more + 0.0
    def predict_proba(self, scores):
        return (1 - self.total) * scores + self.total / scores.shape[1]

class Draws(Flat):
    def fit(self, scores, labels):
        self.share = (np.random.rand() + random.random()) / 2
        return self

class Warns(Flat):
    def fit(self, scores, labels):
        warnings.warn(f"only {len(labels)} rows")
        return self

class Raises(Flat):
    def fit(self, scores, labels):
        return {}["x"]

def chatty(labels, probabilities):
    print("a line")
    return float(1 - probabilities[np.arange(len(labels)), labels].mean())
"""
#: The Brier score of 1/6 for each of glass's classes.
UNIFORM = 5 / 6


def notebook(source=CELL):
    cell = {"__name__": "__main__"}
    exec(compile(source, "<cell>", "exec"), cell)
    return types.SimpleNamespace(**cell, globals=cell)


@pytest.fixture
def cells_file(monkeypatch):
    Path("cells.py").write_text(CELL)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield Path("cells.py")
    sys.modules.pop("cells", None)


@pytest.fixture
def notices(caplog, monkeypatch):
    monkeypatch.setattr(api.notice.__self__, "propagate", True)
    return caplog


def means(**settings):
    return bir_bench.run(**QUICK | settings).to_frame().groupby("method").value.mean().to_dict()


def test_the_import_loads_no_numerical_library():
    code = "import sys, bir_bench; assert not {'numpy', 'click'} & {*sys.modules}; print(dir(bir_bench))"
    assert "'run'" in subprocess.check_output([sys.executable, "-c", code], text=True)


def test_the_docstring_example_runs():
    assert doctest.testmod(api, globs={}) == (0, 3)


def test_python_and_the_command_give_the_same(cli):
    results = bir_bench.run(**QUICK, methods={"TS": "ts", "Its object": rc.TemperatureScaling()})
    stored = json.loads(cli(f"{LINE} --method TS=ts --format json --cache-dir other").stdout)
    frame = results.to_frame()
    assert [*frame] == ["dataset", "model", "method", "metric", "trial", "value"]
    assert frame.value.tolist() == stored["rows"][0]["values"] * 2
    results.save("a.json")
    pd.testing.assert_frame_equal(bir_bench.load("a.json").to_frame(), frame)
    assert "<table" in results._repr_html_() and "Its object" in repr(results)


def test_a_pair_gives_what_its_file_gives():
    iris = load_iris(as_frame=True)
    X, y = iris.data.assign(kind=np.tile(["a", "b"], 75)), iris.target_names[iris.target]
    X.assign(label=y).to_csv("iris.csv", index=False)
    from_file = means(datasets=["iris.csv"], target="label", methods=["ts"])
    assert means(datasets={"glass": (X.set_index(X.index[::-1]), y)}, methods=["ts"]) == from_file


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("SHARE = 0.0", "SHARE = 1.0"),
        ("np.zeros(1)", "np.ones(1)"),
        ("return 0.0", "return 1.0"),
        ("more = 0.0", "more = 1.0"),
        ("share=0.0", "share=1.0"),
        ("more + 0.0", "more + 1.0"),
    ],
)
def test_no_edit_in_a_notebook_gets_a_stale_number(old, new):
    before = means(methods={"a": notebook().Flat, "none": "none"})
    assert before["a"] == before["none"]
    assert means(methods={"a": notebook(CELL.replace(old, new)).Flat})["a"] == pytest.approx(UNIFORM)


def test_a_run_leaves_the_class_tied_to_its_notebook_and_an_estimator_unfitted():
    cell, estimator = notebook(), rc.TemperatureScaling()
    means(methods={"a": cell.Flat(), "b": estimator})
    cell.globals["SHARE"] = 1.0
    assert means(methods={"a": cell.Flat()})["a"] == pytest.approx(UNIFORM)
    assert not hasattr(estimator, "classes_")


def test_only_what_was_edited_is_fitted_again(notices):
    cell = notebook()
    means(methods=["ts", cell.Flat, cell.Draws])
    notices.clear()
    cell = notebook("\n\n" + CELL.replace("random.random()) / 2", "random.random()) / 3"))
    means(methods={"renamed": "ts", "Flat": cell.Flat, "Draws": cell.Draws}, models={"Bayes": "nb"})
    assert notices.messages == ["Fitting methods: 0/2"]


def test_an_edited_file_is_stale_neither_before_nor_after_its_reload(cells_file, notices):
    first = means(methods=["cells:Flat"])
    cells_file.write_text(CELL.replace("SHARE = 0.0", "SHARE = 1.0"))
    assert means(methods=["cells:Flat"]) == first
    assert "importlib.reload(cells)" in notices.text
    importlib.reload(sys.modules["cells"])
    assert means(methods=["cells:Flat"])["cells:Flat"] == pytest.approx(UNIFORM)


def test_a_script_works_with_several_jobs_and_finds_its_cache_again():
    run = f"bir_bench.run(**{QUICK | {'jobs': 2}}, methods={{'a': Draws(), 'b': Raises}})"
    Path("script.py").write_text(f"{CELL}\nimport bir_bench\nprint({run}.rows[0].values)")
    runs = [subprocess.run([sys.executable, "script.py"], capture_output=True, text=True) for _ in "ab"]
    here = bir_bench.run(**QUICK, methods=[notebook().Draws], cache_dir="other").rows[0].values
    assert runs[0].stdout == runs[1].stdout == f"{here}\n"
    assert "methods: 0/4" in runs[0].stderr and "methods: 0/2" in runs[1].stderr
    line = CELL.splitlines().index('        return {}["x"]') + 1
    assert f"KeyError: 'x' (script.py, line {line})" in runs[0].stderr


def test_global_generators_follow_the_seed_and_are_left_as_they_were():
    method, states = notebook().Draws, (random.getstate(), np.random.get_state()[1].tolist())
    first, again = (bir_bench.run(**QUICK, methods=[method], protocol="paper", cache_dir=c) for c in "ab")
    assert first.rows == again.rows and len({*first.rows[0].values}) == 2
    assert (random.getstate(), np.random.get_state()[1].tolist()) == states


def test_what_cannot_be_pickled_costs_only_its_own_cells():
    locked = notebook().Flat
    locked.lock = threading.Lock()
    results = bir_bench.run(**QUICK, methods=[locked, "ts"])
    assert [row.method for row in results.rows] == ["ts"]
    assert "cannot be pickled" in results.gaps[0].reason


def test_a_setting_that_copying_would_lose_gets_a_warning(notices):
    estimator = rc.TemperatureScaling()
    search = rc.TunedCalibrator(estimator, {"floor": [0.01]})
    means(methods=[search], models=[GaussianNB()])
    assert "Warning" not in notices.text
    estimator.width = 3
    means(methods=[search])
    assert "width of recalibrators:TunedCalibrator" in notices.text


def test_pandas_categories_stay_categories_and_other_indexes_get_a_warning(notices):
    X, y = load_iris(as_frame=True, return_X_y=True)
    pair = X.assign(site=pd.Categorical(np.arange(150) % 3)), y.to_frame()[::-1]
    results = bir_bench.run(**QUICK | dict(datasets={"iris": pair}), methods=["ts"])
    assert results.datasets["iris"]["roles"]["categories"] == ["site"]
    assert "different indexes" in notices.text


def test_a_constant_plug_in_does_not_pass_for_a_single_split():
    assert "over 2 trials" in repr(bir_bench.run(**QUICK, methods=[notebook().Flat(1.0), "none"]))


def test_a_warning_is_shown_once_with_its_count_and_is_kept(cli, cells_file):
    for _ in ("fitted", "from the cache"):
        errors = cli(f"{LINE} --model svm --method cells:Warns --output a.json").stderr
        assert errors.count("UserWarning: only") == 1 and "in 4 trials of 2 tasks" in errors
    assert {(each.source, each.trials) for each in bir_bench.load("a.json").warnings} == {("cells:Warns", 2)}


def test_a_failure_has_its_line_and_on_request_its_traceback(cli, refused, cells_file):
    line = f"{LINE} --method cells:Raises --output a.json"
    assert "Traceback" not in cli(line, status=1).stderr
    assert cli(f"{line} --traceback", status=1).stderr.count('return {}["x"]') == 1
    assert str(Path.cwd()) not in Path("a.json").read_text()
    Path("broken.py").write_text("\n{}['x']")
    assert "KeyError: 'x' (broken.py, line 2)" in refused(f"{LINE} --method broken:A")
    assert "{}['x']" in cli(f"{LINE} --method broken:A --traceback", status=2).stderr


def test_what_a_plug_in_prints_goes_to_standard_error(cli, cells_file):
    cells_file.write_text(f"{CELL}\nprint('loaded')")
    result = cli(f"{LINE} --method ts --metric cells:chatty --format json")
    assert len(json.loads(result.stdout)["rows"]) == 2
    assert "a line" in result.stderr and "loaded" in result.stderr


def test_a_plain_class_gets_one_message_from_the_contract(cli, cells_file):
    assert cli("contract cells:Flat", status=1).output.count("clone") == 1


def test_tuning_equals_the_library_and_tells_of_an_edge(cli, cells_file):
    text = cli(f"{LINE} --method Ours=cells:Flat(share=tune(0,0.01,0.02)) --output a.json").stderr
    assert "keeps landing on the upper edge" in text
    stored = bir_bench.load("a.json")
    assert stored.tuning[0][2:6] == ("Ours", "share", [0, 0.01, 0.02], [[0.02] * 3] * 2)
    search = rc.TunedCalibrator(notebook().Flat(), {"share": [0, 0.01, 0.02]})
    assert bir_bench.run(**QUICK, methods={"Ours": search}).rows == stored.rows
    assert "edge" not in cli(f"{LINE} --method cells:Flat(share=tune(0,0.5,1))").output


def test_tuning_never_sees_a_test_row():
    """With other test rows, every fit of the search gets the same rows, and the choice stays."""
    cell = notebook(
        CELL
        + """
class Spy(Flat):
    def fit(self, scores, labels):
        with open("seen.txt", "a") as seen:
            print(*scores[:, 0].tolist(), file=seen)
        return self
"""
    )
    (scores, labels), seen, chosen = overconfident(400), [], []
    for test_labels in (labels[200:], (labels[200:] + 1) % 3):
        split = dict(cal_scores=scores[:200], cal_labels=labels[:200], test_scores=scores[200:])
        np.savez("split.npz", **split, test_labels=test_labels)
        search = rc.TunedCalibrator(cell.Spy(), {"share": [0, 0.1, 1]})
        chosen.append(bir_bench.run(predictions="split.npz", methods=[search], jobs=1).tuning[0].chosen)
        seen.append(Path("seen.txt").read_text())
        Path("seen.txt").unlink()
    assert seen[0] == seen[1] and chosen[0] == chosen[1] == [[0.1]]
    np.testing.assert_allclose(np.unique(np.array(seen[0].split(), float)), np.unique(scores[:200, 0]))


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("ts(floor=0.1)", "ts(floor=0.1)"),
        ("A=ts(floor=0.1)", "A"),
        ("Ours (k=3) = a:B(k=3)", "Ours (k=3)"),
        ("k=3=bir3", "k=3"),
        ("a:B(sign=')=')", "a:B(sign=')=')"),
    ],
)
def test_a_display_name_is_told_from_the_id(typed, name):
    assert display_name_and_id(typed)[0] == name


def test_a_display_name_changes_no_number_and_no_role(cli):
    line = "calibrate --dataset glass --protocol paper --trials 1 --metric brier --format csv"
    plain = cli(f"{line} --model svm --method none --method prior --method ms --method ts").stdout
    names = "--model mlp=svm --method ts=none --method b=prior --method c=ms --method none=ts"
    named = cli(f"{line} {names} --cache-dir other").stdout
    assert [(r["value"], r["bold"]) for r in csv_rows(named)] == [
        (r["value"], r["bold"]) for r in csv_rows(plain)
    ]
    assert "wins and change against ts." in cli("report --format text --cache-dir other").stdout


def test_display_names_stay_text():
    name = "=<b>A_1 & 50%</b>"
    results = bir_bench.run(**QUICK | dict(models={name: GaussianNB()}), methods={name: "ts", "_b": "none"})
    assert "<b>A" not in results.render("html") + results._repr_html_() + results.render("markdown")
    assert r"A\_1 \& 50\%" in results.render("latex") and "A_1" not in results.render("latex")
    assert csv_rows(results.render("csv"))[0]["method"] == f"'{name}"


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (dict(method=["ts"]), "unknown setting 'method'"),
        (dict(methods=[]), "must be a list"),
        (dict(methods=[3.5]), "no id, no class and no estimator"),
        (dict(methods=["A=ts", "A=ir"]), "two methods are called 'A'"),
        (dict(methods=["=ts"]), "must be a line of text"),
        (dict(methods=["ts(floor=tune())"]), "cannot read the options"),
        (dict(methods=["ts(wrong=tune(1, 2))"]), "unknown option 'wrong'"),
        (dict(methods=["bin(n_bins=tune(-1, 2))"]), "n_bins"),
        (dict(models=["svm(C=tune(1, 2))"]), "is for calibrators"),
        (dict(datasets={"a": (np.zeros((9, 2)), np.zeros(8))}), r"\(9, 2\) and \(8,\)"),
        (dict(datasets=[(np.zeros((9, 2)), np.zeros(9))]), "needs a name"),
        (dict(primary="ts", against=["ir", "none"]), "one --against"),
        (dict(primary="ts", against="ts"), "with itself"),
        (dict(jobs=0), "jobs must be"),
        (dict(source="web"), "unknown source"),
        (dict(output="a.pdf"), "cannot be written as .pdf"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(settings, words):
    with pytest.raises(ValueError, match=words) as caught:
        bir_bench.run(**QUICK | settings)
    assert isinstance(caught.value, bir_bench.InputError)
    assert not Path("cache").exists()


def test_a_data_folder_that_is_not_used_gets_a_notice(cli):
    assert (
        cli(f"{LINE} --dataset car --method ts --source bundled --data-dir .").stderr.count("not used") == 1
    )


def test_figures_take_models_and_display_names(cli, monkeypatch):
    from bir_bench.report import figures

    drawn = {}
    monkeypatch.setattr(figures, "save_figure", lambda figure, path: drawn.update({path.stem: figure}))
    cli("figures --dataset balance-scale --model Bayes=nb --method _Ours=ts --trials 1")
    assert [*drawn] == ["maps-Bayes-chosen-balance-scale", "trade-off-chosen-balance-scale"]
    figure = drawn["trade-off-chosen-balance-scale"]
    assert figure.axes[0].get_title().startswith("Bayes") and figure.axes[0].get_ylim()[0] > 0.1
    assert "_Ours" in [text.get_text() for text in figure.legends[0].get_texts()]
