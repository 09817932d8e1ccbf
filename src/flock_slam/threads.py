"""One thread for each numeric library: small problems run faster so, and sums repeat exactly."""

import os

ONE_THREAD = dict.fromkeys(
    (
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",
        "OPENCV_FOR_THREADS_NUM",
    ),
    "1",
)


def pin_threads() -> None:
    """Call before NumPy, OpenCV or faiss is imported: they read these as they load."""
    os.environ.update(ONE_THREAD)
