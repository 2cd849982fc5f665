"""A study's tables beside the paper's numbers, as the files that `tables` writes and for the HTML page."""

from dataclasses import replace
from pathlib import Path

from bir_bench.experiments.results import Results
from bir_bench.files.output import write_text
from bir_bench.messages import notice
from bir_bench.paper.cells import against_paper, paper_values
from bir_bench.report.figures import save_figure, study_diagram
from bir_bench.report.formats import as_markdown, trials_csv
from bir_bench.report.grids import study_tables
from bir_bench.report.latex import as_latex
from bir_bench.report.names import names_of
from bir_bench.report.page import Section
from bir_bench.report.summary import Summary
from recalibrators.display import Document, Entry


def publish(results: Results, folder: Path) -> Results:
    """Write the tables as Markdown and LaTeX, every trial as CSV, the record as JSON, and any diagram."""
    is_timing = results.experiment == "timing"
    stem = "timing" if is_timing else f"{results.experiment}-{results.settings['protocol']}"
    document = tables_document(results)
    summary = Summary(results, names_of(results)).document()
    made_with = ", ".join(f"{name} {version}" for name, version in results.versions.items())
    document.notes.append(f"Seed {results.settings['seed']}; {made_with}. {stem}.json has every setting.")
    texts = {
        "md": as_markdown(document, summary),
        "tex": as_latex(document, summary),
        "csv": trials_csv(results),
        "json": results.to_json(),
    }
    for ending, text in texts.items():
        write_text(folder / f"{stem}.{ending}", text)
    notice(f"Wrote {folder / stem}.md, .tex, .csv and .json")
    if diagram := study_diagram(results):
        save_figure(diagram, folder / f"{stem}-ranks.pdf")
        notice(f"Wrote {folder / stem}-ranks.pdf")
    return results


def tables_document(results: Results, spread: bool = False) -> Document:
    """A table for each metric. Under our seconds stand the paper's."""
    names = names_of(results)
    tables, notes = study_tables(results, names, spread)
    if results.experiment != "timing" or tables[0].line_models:
        return Document([*tables], notes)
    reported = paper_values("timing")

    def theirs(dataset: str, method: str) -> Entry:
        seconds = reported.get((dataset, "", method, "seconds"))
        return Entry("-" if seconds is None else f"{seconds:.2f}")

    lines = [
        (f"{name} (paper)", [theirs(dataset, method) for dataset in results.datasets])
        for method, name in names.items()
    ]
    return Document(
        [replace(table, sections=[*table.sections, lines]) for table in tables],
        [*notes, "The paper's times are from its authors' code and machine."],
    )


def page_section(results: Results, name: str = "", spread: bool = False) -> Section:
    """What the HTML page shows of a study."""
    has_cells = results.experiment in ("calibrate", "sim")
    return Section(
        results, tables_document(results, spread), against_paper(results) if has_cells else [], name
    )
