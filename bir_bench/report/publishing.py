"""The files that `tables` writes for one study."""

from dataclasses import replace
from pathlib import Path

from bir_bench.check.paper import paper_values
from bir_bench.files.output import write_text
from bir_bench.messages import notice
from bir_bench.results import Results
from bir_bench.tables.formats import as_latex, as_markdown, trials_csv
from bir_bench.tables.grids import Document, Entry, by_metric


def publish(results: Results, folder: Path) -> Results:
    """Write the tables as Markdown and LaTeX, every trial as CSV, and the whole record as JSON."""
    if results.experiment == "timing":
        stem, document = "timing", timing_document(results)
    else:
        stem, document = f"{results.experiment}-{results.settings['protocol']}", by_metric(results)
    made_with = ", ".join(f"{name} {version}" for name, version in results.versions.items())
    document.notes.append(f"Seed {results.settings['seed']}; {made_with}. {stem}.json has every setting.")
    texts = {
        "md": as_markdown(document),
        "tex": as_latex(document),
        "csv": trials_csv(results),
        "json": results.to_json(),
    }
    for ending, text in texts.items():
        write_text(folder / f"{stem}.{ending}", text)
    notice(f"Wrote {folder / stem}.md, .tex, .csv and .json")
    return results


def timing_document(results: Results) -> Document:
    """Our seconds, and below them the paper's."""
    document, reported = by_metric(results), paper_values("timing")

    def theirs(dataset: str, method: str) -> Entry:
        seconds = reported.get((dataset, "", method, "seconds"))
        return Entry("-" if seconds is None else f"{seconds:.2f}")

    lines = [
        (f"{m} (paper)", [theirs(dataset, m) for dataset in results.datasets])
        for m in results.settings["methods"]
    ]
    grids = [replace(grid, sections=[*grid.sections, lines]) for grid in document.grids]
    return Document(grids, [*document.notes, "The paper's times are from its authors' code and machine."])
