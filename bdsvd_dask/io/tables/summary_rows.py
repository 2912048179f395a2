"""Rows that sum up a table, and are neither variables nor samples."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.io.labels.orientation import Axis
from bdsvd_dask.io.labels.vocabulary import labels_summary
from bdsvd_dask.io.stored import Stored

_HTSEQ = ("no_feature", "ambiguous", "too_low_aQual", "not_aligned", "alignment_not_unique")
_STAR = ("N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous")
#: HTSeq added the underscores in version 0.5.5; R's make.names puts an X before them.
_UNCOUNTED = {prefix + name for prefix in ("", "__", "X__") for name in _HTSEQ} | {*_STAR}


def without_summary_rows(stored: Stored) -> Stored:
    """Drop the tallies of reads that HTSeq and STAR assign to no gene, and totals at the end."""
    names = stored.row_names
    if names is None:
        return stored
    unwanted = np.fromiter(map(_UNCOUNTED.__contains__, names), bool, len(names))
    if set(names[unwanted]) - {"ambiguous"}:
        note = f"left out the tallies of unassigned reads: {first_few(names[unwanted])}"
        axis = Axis(True, "by the format of HTSeq and STAR")
        stored = replace(stored, axis=axis, notes=(*stored.notes, note))
    else:
        unwanted[:] = False
    end = len(names)
    while end > 1 and labels_summary(names[end - 1]):
        end -= 1
    if end < len(names):
        unwanted[end:] = True
        warning = f"The closing rows {first_few(names[end:])} were left out as a summary."
        stored = replace(stored, warnings=(*stored.warnings, warning))
    if unwanted.all():
        raise InputError(f"The table has only the summary rows {first_few(names)}. Check the file.")
    return stored.without_rows(unwanted) if unwanted.any() else stored
