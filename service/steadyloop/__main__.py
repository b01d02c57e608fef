"""The entry point of `steadyloop` and `python -m steadyloop`."""

import gc
import os
import sys


def main() -> None:
    # Our matrices are small: BLAS threads would only add jitter.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # Imports make many objects and no garbage. A live process goes back to the usual threshold.
    gc.set_threshold(50_000)
    try:
        from steadyloop.cli.main import run

        run()
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        gc.freeze()  # nor is it worth collecting at the exit


if __name__ == "__main__":
    main()
