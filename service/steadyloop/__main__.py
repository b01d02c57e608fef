"""The entry point of `steadyloop` and `python -m steadyloop`."""

import os
import sys


def main() -> None:
    # Our matrices are small: BLAS threads would only add jitter.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    try:
        from steadyloop.cli.main import run

        run()
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
