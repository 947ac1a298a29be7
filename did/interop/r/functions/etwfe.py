"""etwfe::etwfe and etwfe::emfx."""

from __future__ import annotations

from typing import Any

from did.api import caller_scope
from did.errors import DidError
from did.formula import Spec
from did.interop.fitting import fitted
from did.interop.r.arguments import chosen, listed, refusing, terms_of
from did.interop.r.regression import IID_BY_DEFAULT, errors_of, variable_in
from did.results import Effects, Result

_FAMILIES = {"gaussian": "linear", "poisson": "poisson", "logit": "logit", "probit": "probit"}
_KINDS = {"simple": "simple", "group": "cohort", "calendar": "calendar", "event": "event"}


@refusing("fe", "notes", "nthreads")
def etwfe(
    fml: str,
    tvar: str,
    gvar: str,
    data: Any,
    ivar: str | None = None,
    cgroup: str = "notyet",
    family: str | None = None,
    vcov: Any = None,
    cluster: Any = None,
    weights: str | None = None,
) -> Result:
    """etwfe::etwfe, with the cohorts' effects. Follow it with ``emfx``.

    >>> import did
    >>> fit = etwfe("l_homicide ~ 0", "year", "first_post", did.datasets.castle(), vcov="~sid")
    >>> round(emfx(fit).overall.estimate, 4)
    0.0798
    """
    if ivar is not None:
        raise DidError(
            "etwfe is supported with the cohorts' effects; drop ivar, or see did.imputation."
        )
    outcome, tilde, right = fml.partition("~")
    if not tilde:
        raise DidError("fml is the outcome and the controls, as in 'y ~ x', or 'y ~ 0'.")
    link = chosen("family", family or "gaussian", _FAMILIES)
    kind, ways = errors_of(cluster or vcov, cluster is not None, [])
    if any(len(way) > 1 for way in ways):
        raise DidError("etwfe clusters on plain columns.")
    clusters = tuple(way[0] for way in ways)
    return fitted(
        Spec(outcome.strip(), None, terms_of(right, "fml"), gvar, tvar),
        data,
        caller_scope(),
        [IID_BY_DEFAULT] if cluster is None and vcov is None else [],
        method="etwfe",
        cohort=gvar,
        panel=False,
        control=chosen("cgroup", cgroup, {"notyet": "not_yet", "never": "never"}),
        family=link,
        cluster=clusters[0] if len(clusters) == 1 else clusters or None,
        vcov=None if clusters else {"iid": "iid", "robust": "hetero"}[kind],
        weights=weights and variable_in(weights),
    )


@refusing("collapse", "compress", "lean", "post_only")
def emfx(
    object: Result, type: str = "simple", predict: str = "response", window: Any = None
) -> Effects:
    """etwfe::emfx. An event study has leads if the fit had ``cgroup="never"``.

    >>> import did
    >>> fit = etwfe("l_homicide ~ 0", "year", "first_post", did.datasets.castle(), vcov="~sid")
    >>> list(emfx(fit, "event", window=2).params.index)
    [0, 1, 2]
    """
    if not isinstance(object, Result) or object.method != "etwfe":
        raise DidError("emfx takes the result of etwfe.")
    is_link = (
        chosen("predict", predict, {"response": "", "link": "link"})
        and object._call["family"] != "linear"
    )
    ends = listed(window)
    span = (-ends[0], ends[-1]) if ends else None
    return object.aggregate(chosen("type", type, _KINDS), span, scale="link" if is_link else None)
