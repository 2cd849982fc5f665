"""`python -m bir_bench` is `bir-bench`."""

from bir_bench.cli import main

main()
