import gzip
import re
import shutil
import subprocess
import sys
from collections import Counter
from importlib.resources import files
from pathlib import Path

import pytest

import recalibrators as rc
from bir_bench.experiments.results import Gap, Results
from bir_bench.paper import cells as paper
from bir_bench.paper import check as ours
from bir_bench.paper.figures import caption_of
from bir_bench.paper.side_by_side import side_by_side
from bir_bench.paper.studies import reported_settings
from bir_bench.rounding import WITHOUT_AVX512, has_avx512
from recalibrators.baselines import dirichletcal
from recalibrators.baselines.order_invariant import ZeroNetwork
from tests.support import ROOT

QUICK = "check --dataset glass --protocol paper --method none --method ir --method ts"
REPORTED = sorted(path for path in (ROOT / "results").glob("*-*.json"))
needs_openml_results = pytest.mark.skipif(
    any('"source": "bundled"' in path.read_text() for path in REPORTED),
    reason="results/ was remade from the bundled copies",
)


@pytest.fixture(autouse=True)
def without_the_extra(monkeypatch):
    monkeypatch.setattr(dirichletcal, "is_installed", lambda: False)


def committed(name):
    return Results.from_json(name, (ROOT / "results" / f"{name}.json").read_bytes())


def bundled(name):
    return gzip.decompress(
        files("bir_bench.data").joinpath("bundled", f"{name}.arff.gz").read_bytes()
    ).decode()


def test_the_check_passes(cli):
    output = cli(QUICK).stdout
    assert "20 matched: to three decimals" in output
    assert "4 not compared: needs dirichletcal-ts" in output
    assert "20 of 24 deterministic" in output


def test_the_package_joins_its_namesakes_under_paper_where_it_is_installed(monkeypatch, refused):
    assert "needs the dirichletcal extra" in refused("check --method dirichletcal-ts")
    monkeypatch.setattr(dirichletcal, "is_installed", lambda: True)
    assert {settings.protocol: settings.methods for settings in reported_settings(methods=["ir", "ts"])} == {
        "paper": ("ir", "ts", "dirichletcal-ts"),
        "averaged": ("ir", "ts"),
    }


def test_a_cell_is_explained_only_while_the_zero_network_gives_it(cli, monkeypatch):
    line = "check --dataset glass --protocol paper --method oi --jobs 1"
    assert "explained: OI with all parameters 0" in cli(line).stdout
    monkeypatch.setattr(ZeroNetwork, "_predict", lambda self, scores: 0 * scores + [0, 0, 0, 0, 0, 1])
    assert "explained" not in cli(line, status=1).stdout


def test_a_broken_calibrator_fails(cli, monkeypatch):
    cli("calibrate --dataset glass --protocol paper --method ir")  # a cached good result must not hide it
    predict = rc.OneVsRestIsotonic._predict
    monkeypatch.setattr(rc.OneVsRestIsotonic, "_predict", lambda *args: 0.98 * predict(*args) + 0.02 / 6)
    output = cli(QUICK, status=1).stdout
    assert "FAILED calibrate/paper glass mlp ir l1_ce: 0.6" in output
    assert "against 0.652000" in output
    assert "mlp ts" not in output


def test_a_crashing_calibrator_fails(cli, monkeypatch):
    monkeypatch.setattr(rc.OneVsRestIsotonic, "_predict", lambda *args: 1 / 0)
    assert "ZeroDivisionError" in cli(QUICK, status=1).stdout


def test_a_file_with_changed_labels_fails(cli):
    Path("glass.arff").write_text(bundled("glass"))
    cli(f"{QUICK} --data-dir .")
    Path("glass.arff").write_text(bundled("glass").replace(",headlamps\n", ",containers\n", 3))
    assert "FAILED" in cli(f"{QUICK} --data-dir .", status=1).stdout


def test_only_a_bundled_copy_is_excused(cli):
    line = "check --dataset cleveland --protocol paper --method ir"
    assert "8 not compared: needs OpenML's copy" in cli(line).stdout
    Path("cleveland.arff").write_text(bundled("cleveland"))
    assert "needs OpenML" not in cli(f"{line} --data-dir .", status=1).stdout


def test_a_moved_number_fails_until_it_is_refreshed(cli, monkeypatch):
    monkeypatch.setattr(ours, "REFERENCE", Path(shutil.copy(ours.REFERENCE, "ours.csv")))
    before = ours.read_reference()
    monkeypatch.setattr(rc.ClassPrior, "_predict", lambda self, scores: 0 * scores + 1 / 6)
    line = "check --dataset glass --protocol paper --method prior"
    cli(line, status=1)
    cli(f"{line} --refresh")
    cli(line)
    assert {place[2:5:2] for place, value in ours.read_reference().items() if value != before[place]} == {
        ("glass", "prior")
    }


@needs_openml_results
def test_the_committed_results_are_the_reference_and_account_for_every_cell():
    studies = [Results.from_json(path.name, path.read_bytes()) for path in REPORTED]
    assert len(studies) == 4
    assert {cell.status for results in studies for cell in ours.against_ours(results)} == {"matched"}
    cells = [cell for results in studies for cell in paper.against_paper(results)]
    assert {cell.status for cell in cells} == {"matched", "explained", "differs"}
    explained = Counter(cell.key[1:3] for cell in cells if cell.status == "explained")
    assert explained == {("svm", "oi"): 12, ("", "cls"): 3}
    single_index = Counter(cell.key[2] for cell in cells if cell.status == "matched" and not cell.key[1])
    assert (single_index["lt"], single_index["bir30"]) == (8, 6)
    assert [
        sum(cell.study == study and cell.key[0] != "all" for cell in cells)
        for study in ("calibrate/paper", "sim/paper")
    ] == [528, 32]
    deterministic = [cell.status for cell in cells if paper.is_deterministic(cell.key)]
    assert (deterministic.count("matched"), len(deterministic)) == (333, 336)


@needs_openml_results
def test_the_package_gives_the_papers_cells_for_both_base_models():
    printed = paper.paper_values("calibrate")
    errors = [
        abs(row.values[0] - printed[key])
        for row in committed("calibrate-paper").rows
        if row.method.startswith("dirichletcal-")
        and (key := (*row[:2], row.method.removeprefix("dirichletcal-"), row.metric)) in printed
    ]
    assert len(errors) == 144
    assert max(errors) <= paper.PRINTED


@needs_openml_results
def test_the_packages_cells_fail_if_they_move_or_crash_and_need_clipped_margins():
    results = committed("calibrate-paper")

    def verdicts():
        cells = paper.against_paper(results)
        return {c.key[2]: c.status for c in cells if (*c.key[:2], c.key[3]) == ("car", "svm", "accuracy")}

    results.rows = [
        row._replace(values=[value + 0.002 for value in row.values])
        if row.method == "dirichletcal-ts"
        else row
        for row in results.rows
        if row.method != "dirichletcal-ms"
    ]
    results.gaps.append(Gap("car", "svm", "dirichletcal-ms", "failed", "a crash"))
    assert [verdicts()[method] for method in ("ts", "ms", "dir")] == ["FAILED", "FAILED", "matched"]
    del results.settings["options"]["dirichletcal-ts"]  # as in a result stored before the option existed
    assert verdicts()["ts"] == "not compared"


@needs_openml_results
def test_the_committed_page_has_the_papers_number_over_ours_in_every_cell():
    page = side_by_side(map(committed, ["calibrate-paper", "sim-paper", "timing"]))
    assert page == (ROOT / "results" / "side-by-side.md").read_text(encoding="utf-8")
    assert len(re.findall(r"\d\**<br>(?:<sup>\w</sup>)?\**\d", page)) == 528 + 32 + 32
    car_with_svm = [line for line in page.splitlines() if line.startswith("| car ")][1].split(" | ")
    assert car_with_svm[1] == "**0.106**<br><sup>c</sup>**0.107**"
    assert car_with_svm[8] == "0.589<br>0.589"  # the package's TS, not ours
    assert "- <sup>c</sup> Differs: the SVM's solver" in page


@needs_openml_results
@pytest.mark.parametrize("metric", paper.BRENIER_MEANS)
def test_brenier_cells_that_all_drift_a_little_fail_on_average(metric):
    results = committed("calibrate-paper")
    for row in results.rows:
        if row.metric == metric and row.method[3:].isdigit():
            row.values[:] = [value + 4 * paper.BRENIER_MEANS[metric] for value in row.values]
    assert ("all", "", "bir", metric) in [
        cell.key for cell in paper.against_paper(results) if cell.status == "FAILED"
    ]


@pytest.mark.skipif(not has_avx512(), reason="needs a processor with AVX-512")
@pytest.mark.parametrize("preset", [None, "OPENBLAS_CORETYPE"])
def test_numbers_that_avx512_would_move_are_matched(monkeypatch, preset):
    for name in WITHOUT_AVX512:
        monkeypatch.delenv(name, raising=False)
    if preset:
        monkeypatch.setenv(preset, WITHOUT_AVX512[preset])
    line = "-m bir_bench check --protocol paper --dataset balance-scale --method bir-smooth --jobs 1"
    done = subprocess.run([sys.executable, *line.split()], capture_output=True, text=True, check=False)
    assert "12 matched" in done.stdout, done.stdout


def test_the_papers_number_stands_beside_ours_with_any_reason(cli):
    line = "calibrate --dataset glass --method none --method ts --metric l1_ce --trials 1"
    text = " ".join(cli(f"{line} --protocol paper").stdout.split())
    assert "glass, mlp: ours (the paper's)" in text
    assert "none 0.859 (0.859) " in text
    assert re.search(r"ts \d\.\d{3} \(\d\.\d{3}\)a .* a Differs: the paper clips the SVM's margins", text)
    assert "Not compared: the paper has 15 bins" in cli(f"{line} --protocol paper --bins 5").stdout
    assert cli(line).stdout.count("add --protocol paper") == 1
    assert "--protocol paper" not in cli(f"{line} --model nb").stdout


def test_the_index_of_results_leads_to_every_file():
    index = (ROOT / "results" / "README.md").read_text(encoding="utf-8")
    linked = {(ROOT / "results" / target).resolve() for target in re.findall(r"\]\(([^)#]+)", index)}
    assert all(path.exists() for path in linked)
    assert {*(ROOT / "results").glob("figures/*.png"), *(ROOT / "results").glob("*-*.md")} <= linked
    assert all(caption_of(path.stem) != path.stem for path in (ROOT / "results").glob("figures/*.png"))


def test_a_changed_option_is_named_as_the_reason(cli):
    Path("c.toml").write_text("[options.ts]\nfloor = 0.2")
    text = cli("calibrate --dataset glass --model mlp --protocol paper --method ts --config c.toml").stdout
    assert "Differs: this study has its own options." in text
