import os

# Tests run side by side on small matrices, where BLAS threads only get in each other's way.
for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(name, "1")
