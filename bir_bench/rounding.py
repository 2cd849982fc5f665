"""The same rounding on every x86-64 processor, for the commands that write and check the reported numbers.

With AVX-512, OpenBLAS sums in another order and NumPy has another exp. A fit that stops early, as the SVM's
and that of soft cells do, can carry such a last bit into the third decimal.
"""

import os
import sys
from pathlib import Path

WITHOUT_AVX512 = {
    "OPENBLAS_CORETYPE": "Haswell",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
}


def has_avx512() -> bool:
    """As far as Linux tells."""
    processor = Path("/proc/cpuinfo")
    return processor.exists() and "avx512f" in processor.read_text(errors="replace")


def chosen_kernels() -> dict[str, str]:
    """What the environment asks of OpenBLAS and NumPy."""
    names = [*WITHOUT_AVX512, "NPY_ENABLE_CPU_FEATURES"]
    return {name: os.environ[name] for name in names if name in os.environ}


def avoid_avx512() -> None:
    """For this process and its workers, unless NumPy is loaded already. What the user chose holds."""
    if not has_avx512() or "numpy" in sys.modules:
        return
    chosen = {name.partition("_")[0] for name in chosen_kernels()}
    for name, value in WITHOUT_AVX512.items():
        if name.partition("_")[0] not in chosen:
            os.environ[name] = value
