"""Methods that compare each cohort with a base period and with untreated cohorts.

The methods are ``callaway_santanna``, ``chained``, ``triple`` and ``changes``. They take the same
steps, which ``method`` ties together:

1. ``sample`` chooses the rows.
2. ``plan`` lists the cells (g, t), each with its base period and comparison cohorts.
3. Where nothing needs reweighting, ``means`` gives all cells as contrasts of cohort means.
   Otherwise ``adjusted`` slices the ``observations`` into one ``two_by_two`` comparison after
   another, whose nuisance models may be cross-fitted ``learners``.
4. For the jackknife and the moderated variance, ``sums`` gives the cells without each cluster,
   from ``mean_sums`` or ``adjusted_sums``. The latter repeats each comparison in all deletions at
   once, with ``deleted_two_by_two``, ``deleted_logits`` and ``power_series``.
"""

from did.engines.att_gt.callaway_santanna import AttGt

__all__ = ["AttGt"]
