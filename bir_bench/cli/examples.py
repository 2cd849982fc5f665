"""The examples that end each command's `--help`."""

EXAMPLES = {
    "calibrate": ["--dataset glass --method ts --method bir30 --trials 4"],
    "sim": ["--dataset glass --method log --method bir30 --trials 4"],
    "timing": ["--trials 3"],
    "evaluate": [
        "predictions.csv --label label --plot reliability.png",
        "predictions.csv --label label --fail-above gain=0.01",
    ],
    "compare": ["predictions.csv --label label --method ts --method auto"],
    "fit": ["predictions.csv --label label --output model.json"],
    "apply": ["model.json new.csv --output calibrated.csv"],
    "export": ["model.json --output model.onnx"],
    "tables": ["--jobs 2"],
    "figures": ["--trials 2"],
    "check": ["--dataset glass"],
    "report": ["results --output report.html"],
    "datasets": ["--source bundled"],
    "methods": [""],
    "cache": ["clear --keep-downloads"],
    "contract": ["examples.power:PowerCalibrator"],
}


def epilog(command: str) -> str:
    """A command's examples, marked so that click does not wrap them."""
    lines = [f"  bir-bench {command} {words}".rstrip() for words in EXAMPLES[command]]
    return "\n".join(["\b", "Example:" if len(lines) == 1 else "Examples:", *lines])
