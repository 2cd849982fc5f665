"""Bold marks, formats and stored results."""

import ast
import json
import re
import shutil
import subprocess
from pathlib import Path

import click
import numpy as np
import pytest
from scipy import stats

from bir_bench.experiments.results import Gap, Results, Row
from bir_bench.messages import InputError
from bir_bench.report.formats import render, trials_csv
from bir_bench.report.latex import as_latex
from bir_bench.stats.marks import can_reject, differ, marked, summarise
from recalibrators.display import Document, Entry, Grid
from tests.support import ROOT, SAMPLES, csv_rows, many_tasks, overconfident, study_of

needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
NOISE = np.linspace(0, 0.1, 10)
NASTY = "=a_b&c|*[x]<b>\\input{no}$#%^~é猫"


def marks(test="mannwhitney", leaders=2, higher=False, **samples):
    return marked(
        [Row("d", "m", name, "brier", list(values)) for name, values in samples.items()],
        test,
        leaders,
        higher,
    )


def test_the_best_two_and_those_like_them_are_marked_and_the_control_is_not():
    samples = {
        "prior": NOISE - 9,
        "best": NOISE,
        "second": NOISE + 1,
        "close": NOISE + 1.01,
        "far": NOISE + 2,
    }
    assert marks(**samples) == {"best", "second", "close"}
    assert marks(leaders=1, **samples) == {"best"}
    assert marks(leaders=1, higher=True, **samples) == {"far"}
    assert marks(test="wilcoxon", **samples) == {"best", "second"}  # close loses on every split


@pytest.mark.parametrize("test", ["mannwhitney", "wilcoxon"])
def test_identical_and_constant_samples(test):
    assert marks(test, 1, a=[1.0] * 10, b=[1.0] * 10, c=[1 + 1e-15] * 10, d=[1.1] * 10) == {"a", "b", "c"}
    assert marks(test, prior=NOISE) == set()


def test_too_few_trials_mark_only_the_best():
    assert (
        [can_reject("mannwhitney", n) for n in (3, 4)]
        == [can_reject("wilcoxon", n) for n in (5, 6)]
        == [False, True]
    )
    assert marks(a=[1, 2, 3], b=[1, 2, 3.1], c=[1, 2, 3.2]) == {"a"}


def results_of(losses):
    datasets, methods = ([*dict.fromkeys(key[axis] for key in losses)] for axis in (0, 1))
    settings = {
        "experiment": "calibrate",
        "protocol": "averaged",
        "test": "mannwhitney",
        "trials": 2,
        "models": ["mlp"],
        "methods": methods,
        "metrics": ["brier"],
    }
    rows = [Row(data, "mlp", method, "brier", values) for (data, method), values in losses.items()]
    return Results(settings, {name: {"source": "file"} for name in datasets}, {}, rows)


@pytest.mark.parametrize(("trials", "decimals"), [(6, 1), (6, 9), (8, 1), (20, 1), (20, 9)])
def test_many_tests_at_once_agree_with_scipy_one_by_one(trials, decimals):
    x, y = (np.random.default_rng(0).normal([[[0]], [[0.8]]], 1, (2, 25, trials))).round(decimals)
    paired = [stats.wilcoxon(row).pvalue < 0.05 for row in (x - y).round(12)]
    unpaired = [stats.mannwhitneyu(*rows).pvalue < 0.05 for rows in zip(x, y, strict=True)]
    assert 0 < sum(paired) < 25
    assert (differ(x, y, "wilcoxon").tolist(), differ(x, y, "mannwhitney").tolist()) == (paired, unpaired)


def test_several_data_sets_stand_side_by_side_with_names_and_spread():
    results = study_of(none=[[[0.1, 0.3]], [[0.4, 0.4]]], ts=[[[0.5, 0.5]], [[0.1, 0.1]]])
    markdown, latex = render(results, "markdown"), render(results, "latex", spread=True)
    assert "| method | d0 | d1 | mean rank |" in markdown
    assert "| Uncalibrated | **0.200** | 0.400 | 1.50 |" in markdown
    assert "Brier score with the model m0; lower is better; mean of 2 trials." in markdown
    assert r"Uncalibrated & \textbf{0.200}$\pm$0.141 & 0.400$" in latex
    assert r"\caption{Brier score with the model m0; lower is better; mean $\pm$ standard deviation" in latex


def test_seven_methods_fit_one_table_with_their_mean_ranks():
    losses = np.random.default_rng(0).uniform(0.1, 0.2, (7, 12, 1, 3))
    results = study_of(**dict(zip(["none", "ts", "ets", "svs", "sms", "ir", "vs"], losses, strict=True)))
    latex = render(results, "latex-fragment", spread=True)
    assert "continued" not in latex
    ranks = stats.rankdata(losses.mean(axis=3), axis=0).mean(axis=(1, 2))
    (line,) = re.findall(r"mean rank & (.*) \\\\", latex)
    assert sorted(line.split(" & ")) == sorted(f"{rank:.2f}" for rank in ranks)


def test_a_small_error_gets_the_digits_that_it_needs():
    small = study_of(
        none=[[[3.1e-4, 3.3e-4]]], ts=[[[1.1e-4, 1.3e-4]]], bin=[[[0, 0]]], prior=[[[2e-9, 2e-9]]]
    )
    text = render(small, "markdown", spread=True)
    for cell in ("0.00032 ± 0.00001", "0.00012 ± 0.00001", "**0**", "2e-09"):
        assert cell in text
    assert "0.000 ±" not in text


def test_the_spread_fits_a_terminal(cli):
    text = cli("sim --dataset glass --method log --trials 2 --spread").stdout
    assert len(re.findall(r"\d ± \d", text)) == 6
    assert max(map(len, text.splitlines())) <= 80


@pytest.mark.parametrize("size", [(2, 1), (12, 2)])
def test_every_format_shows_each_task_once_and_no_other(size):
    results = many_tasks(*size)
    assert len(results.tasks) == size[0] * size[1]
    assert [
        *dict.fromkeys((r["dataset"], r["model"]) for r in csv_rows(render(results, "csv")))
    ] == results.tasks
    for to in ("text", "markdown", "latex", "latex-fragment"):
        text = click.unstyle(render(results, to))
        assert set(re.findall(r"(d\d+), (m\d+)", text)) == set(results.tasks)
        assert len(re.findall(r"\b0\.[12]\d\d\b", text)) == len(results.rows)
        assert to != "text" or max(map(len, text.splitlines())) <= 80


@pytest.fixture
def nasty():
    results = results_of({(NASTY, NASTY): [0.1, 0.3], (NASTY, "ts"): [0.4, 0.4], (NASTY, "[x]"): [1, 1]})
    results.settings["methods"].append("irp")
    results.gaps.append(Gap(NASTY, "mlp", "irp", "failed", "\x1b[31m" + NASTY))
    return results


def test_names_stay_text(nasty):
    first = csv_rows(render(nasty, "csv"))[0]
    assert (first["method"], first["value"], float(first["std"]), first["bold"]) == (
        f"'{NASTY}",
        "0.2",
        pytest.approx(0.02**0.5),
        "1",
    )
    assert csv_rows(trials_csv(nasty))[1]["value"] == "0.3"
    table = [line for line in render(nasty, "markdown").splitlines() if line.startswith("|")][:7]
    assert {line.replace("\\|", "").count("|") for line in table} == {3}
    assert "**0.200**" in table[-2]
    assert "<b>" not in render(nasty, "markdown")
    assert "\x1b[31m" not in render(nasty, "text")
    assert "failed" in table[3]


def compiled(source):
    Path("table.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "table.tex"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    assert done.returncode == 0, done.stdout[-800:]
    return done.stdout


def test_the_papers_data_sets_and_one_more_stay_in_one_table_with_their_spreads():
    results = Results.read(ROOT / "results" / "calibrate-averaged.json")
    results.datasets["segment"] = results.datasets["glass"] | {"sha256": "other"}
    results.rows += [row._replace(dataset="segment") for row in results.rows if row.dataset == "glass"]
    latex = render(results, "latex-fragment", spread=True)
    assert r"\begin{table*}" in latex and "continued" not in latex


@needs_latex
def test_latex_compiles(nasty):
    compiled(render(nasty, "latex"))
    for results in (Results.from_json("sample", (SAMPLES / "results-v1.json").read_bytes()), many_tasks()):
        assert "Overfull" not in compiled(render(results, "latex"))


@needs_latex
@pytest.mark.parametrize("packages", ["booktabs", "booktabs,graphicx"])
def test_a_fragment_can_be_input(packages):
    Path("part.tex").write_text(render(many_tasks(), "latex-fragment", spread=True), encoding="utf-8")
    log = compiled(
        rf"\documentclass{{article}}\usepackage{{{packages}}}\begin{{document}}\input{{part}}\end{{document}}"
    )
    assert "graphicx" not in packages or not re.search("Overfull|too large", log)


@needs_latex
@pytest.mark.parametrize("layout", ["onecolumn", "twocolumn"])
@pytest.mark.parametrize("size", [(7, 1), (12, 3)])
def test_a_fragment_fits_a_paper_in_seven_points_or_more(layout, size):
    losses = np.random.default_rng(0).uniform(0.1, 0.9, (4, *size, 6))
    results = study_of(**dict(zip(["none", "ts", "sms", "a:" + "Long" * 15], losses, strict=True)))
    latex = render(results.summarised(against=["ts"], primary="sms"), "latex-fragment", spread=True)
    Path("part.tex").write_text(latex, encoding="utf-8")
    head = r"\pdfcompresslevel=0\documentclass[LAYOUT]{article}\usepackage{booktabs,graphicx}"
    log = compiled(head.replace("LAYOUT", layout) + r"\begin{document}\input{part}\end{document}")
    assert not re.search("Overfull|too large", log)
    drawn = Path("table.pdf").read_bytes()
    sizes = [float(size) for size in re.findall(rb"/F\d+ ([\d.]+) Tf", drawn)]
    scales = [float(scale) for scale in re.findall(rb"\n([\d.]+) 0 0 \1 0 0 cm", drawn)]
    assert min(sizes) * min([1, *scales]) >= 7
    for caption in re.findall(r"\\caption\{(.*)\}\\label", latex):
        assert caption.count(". ") <= 1 and len(caption) < 300


def test_latex_has_a_command_for_every_sign_in_our_own_texts():
    sources = [*(ROOT / "recalibrators").rglob("*.py"), *(ROOT / "bir_bench").rglob("*.py")]
    nodes = [node for path in sources for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]
    docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
    texts = [node.value for node in nodes if isinstance(node, ast.Constant) and id(node) not in docstrings]
    signs = {char for text in texts if isinstance(text, str) for char in text if not char.isascii()}
    signs = "".join(sorted(char for char in signs if char.isprintable() and not char.isalpha()))
    assert {"±", "×"} <= set(signs)
    grid = Grid(signs, [signs] * 3, [[(signs, [Entry(signs), Entry(f"{signs} 5%", bold=True)])]])
    latex = as_latex(Document([grid], [signs]))
    assert latex.isascii()
    assert "(U+" not in latex
    assert (latex.count(r"$\pm$"), latex.count(r"5\%}")) == (8, 1)
    if shutil.which("pdflatex"):
        Path("signs.tex").write_text(latex)
        subprocess.run(["pdflatex", "-interaction=batchmode", "signs.tex"], capture_output=True, check=True)


def test_latex_keeps_quotes_and_options_as_they_read():
    assert "``So'' with -{}-method" in as_latex(Document([], ['"So" with --method']))


def test_compare_writes_plain_and_bold_intervals_in_each_markup(cli):
    scores, labels = overconfident(500)
    np.savez("in.npz", scores=scores, labels=labels)
    latex, markdown = (
        cli(f"compare in.npz --method ts --format {to}").stdout for to in ("latex", "markdown")
    )
    assert re.search(r"ts &.*\\textbf\{ ?-[\d.]+\}\$\\pm\$[\d.]+", latex)
    assert re.search(r"prior &.*& +\+[\d.]+\$\\pm\$[\d.]+ &", latex)
    assert re.search(r"\*\*-[\d.]+ ± [\d.]+\*\*", markdown)


@pytest.mark.parametrize("name", ["r.PDF", "r.xlsx", "r.html.gz"])
def test_report_refuses_an_ending_of_no_format(refused, name):
    assert "cannot be written as" in refused(f"report --output {name}", SAMPLES / "results-v1.json")
    assert not Path(name).exists()


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        (SAMPLES / "compare-v1.json", "the output of `compare`"),
        (SAMPLES / "evaluate-v1.json", "the output of `evaluate`"),
        (SAMPLES / "calibrators-v1" / "ts.json", "a saved calibrator"),
        (ROOT / "results" / "timing.csv", "not a result file"),
    ],
)
def test_report_says_what_another_file_is(refused, path, cause):
    assert cause in (message := refused("report", path))
    assert "--format json" not in message or path.suffix == ".csv"


def test_results_of_version_1_open_whole():
    content = (SAMPLES / "results-v1.json").read_bytes()
    results, stored = Results.from_json("sample", content), json.loads(content)
    assert json.loads(render(results, "json")) == stored
    assert (len(summarise(results)), len(results.gaps)) == (len(stored["rows"]), 2)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: text[:-40], "damaged"),
        (lambda text: "[]", "not a result file"),
        (lambda text: text.replace('"version": 1', '"version": 3'), "version 3"),
        (lambda text: text.replace('"values": [', '"values": [NaN, '), "does not fit"),
        (lambda text: text.replace('"protocol"', '"x"'), "'protocol' is missing"),
    ],
)
def test_damaged_results_are_refused(change, words):
    with pytest.raises(InputError, match=words):
        Results.from_json("sample", change((SAMPLES / "results-v1.json").read_text()).encode())


def test_tables_writes_every_study_with_its_numbers(cli, monkeypatch):
    monkeypatch.setattr("recalibrators.baselines.dirichletcal.is_installed", lambda: False)
    cli("tables --dataset glass --trials 1 --output-dir out")
    stems = ["calibrate-averaged", "calibrate-paper", "sim-averaged", "sim-paper", "timing"]
    assert {path.name for path in Path("out").iterdir()} == {
        f"{s}.{e}" for s in stems for e in ("csv", "json", "md", "tex")
    } | {"side-by-side.md"}
    page = Path("out/side-by-side.md").read_text(encoding="utf-8")
    assert "| glass | 0.859<br>0.859 |" in page
    assert (page.count("</sup>–"), page.count("Not compared: needs dirichletcal")) == (12, 4)
    assert "| Uncalibrated | 0.859 |" in Path("out/calibrate-paper.md").read_text()
    assert "| Brenier (k = 15) (paper) | 4.51 |" in Path("out/timing.md").read_text()
    first, second = (
        cli("timing --dataset glass --method bir15 --trials 1 --format csv").stdout for _ in range(2)
    )
    assert first != second  # measured again, not read from the cache
