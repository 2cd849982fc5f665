"""The files that `tables` writes for one study."""

from dataclasses import replace
from pathlib import Path

from bir_bench.check.paper import paper_values
from bir_bench.figures.ranks import study_diagram
from bir_bench.figures.style import save_figure
from bir_bench.files.output import write_text
from bir_bench.messages import notice
from bir_bench.results import Results
from bir_bench.tables.formats import as_markdown, trials_csv
from bir_bench.tables.grids import Layout
from bir_bench.tables.latex import as_latex
from bir_bench.tables.names import method_names
from bir_bench.tables.summary import Summary
from recalibrators.assessment.display import Document, Entry


def publish(results: Results, folder: Path) -> Results:
    """Write the tables as Markdown and LaTeX, every trial as CSV, the record as JSON, and any diagram."""
    is_timing = results.experiment == "timing"
    stem = "timing" if is_timing else f"{results.experiment}-{results.settings['protocol']}"
    document = tables_document(results)
    summary = Summary(results, method_names(results.settings["methods"])).document()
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


def tables_document(results: Results) -> Document:
    """A table for each metric. Under our seconds stand the paper's."""
    layout = Layout(results, method_names(results.settings["methods"]))
    if results.experiment != "timing" or layout.is_long:
        return Document([*layout.by_metric()], layout.notes())
    reported = paper_values("timing")

    def theirs(dataset: str, method: str) -> Entry:
        seconds = reported.get((dataset, "", method, "seconds"))
        return Entry("-" if seconds is None else f"{seconds:.2f}")

    lines = [
        (f"{name} (paper)", [theirs(dataset, method) for dataset in results.datasets])
        for method, name in layout.names.items()
    ]
    return Document(
        [replace(table, sections=[*table.sections, lines]) for table in layout.by_metric()],
        [*layout.notes(), "The paper's times are from its authors' code and machine."],
    )
