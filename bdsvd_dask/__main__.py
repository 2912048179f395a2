"""``python -m bdsvd_dask`` is the ``bdsvd`` command."""

import sys

from bdsvd_dask.cli import main

if __name__ == "__main__":
    sys.exit(main())
