import os

# Tests run side by side on small matrices, where BLAS threads only get in each other's way.
for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(name, "1")


def pytest_addoption(parser):
    parser.addoption(
        "--rewrite-golden", action="store_true", help="Replace tests/golden/results with today's results."
    )
