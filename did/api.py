"""Parse the formula, load the data, choose the engine and wrap what it gives."""

from __future__ import annotations

import functools
import inspect
import textwrap
from collections import ChainMap
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Concatenate, Literal, ParamSpec, TypeVar, cast

from did import partitions
from did.data import condensing
from did.data.condensing import Kept, NeedsRows, Readings, condensed
from did.data.load import TERM_LISTS, Subgroups, as_the_table_spells, load
from did.data.panel import Panel
from did.data.table import Table
from did.data.terms import Scope
from did.engines import METHODS
from did.engines.base import Method, Undecided
from did.engines.fitting import fitted
from did.engines.members import fit_members
from did.engines.options import Options
from did.engines.vocabulary import HELP
from did.errors import DidError, Note, callers_frame, unknown, warn
from did.formula import Spec, parse
from did.formula.habits import refuse_other_spellings, with_fixest_spellings
from did.formula.shorthands import EventTerm, expanded, product_factors
from did.numerics import across
from did.results import Result
from did.results.context import working

Keywords = ParamSpec("Keywords")
Function = TypeVar("Function", bound=Callable[..., Any])

_DESIGNS_IN_WORDS = {
    "classical": "the treatment is binary and stays on",
    "staggered": "the treatment is binary and stays on",
    "dose": "all units go from no dose to some dose at one date",
    "fuzzy": "the treatment varies within groups",
    "on/off": "the treatment turns off again",
    "multi-valued": "the treatment is not binary",
}


def taking_habits(function: Function, name: str = "fit") -> Function:
    """Answer a call in another package's words, which may lack a formula, with the line to type."""

    @functools.wraps(function)
    def checked(*arguments: Any, **options: Any) -> Any:
        formula = arguments[0] if arguments else options.get("formula")
        others = {key: value for key, value in options.items() if key not in ("formula", "data")}
        is_frame = not isinstance(formula, str | Spec) and len(arguments) == 1
        refuse_other_spellings(name, None if is_frame else formula, others)
        return function(*arguments, **options)

    return cast(Function, checked)


@taking_habits
def fit(formula: str | Spec, data: Any, method: str = "auto", **options: Any) -> Result:
    """Fit a difference-in-differences study.

    >>> import did
    >>> res = did.fit("l_homicide ~ post | sid + year", did.datasets.castle())
    >>> res.method, round(res.att.estimate, 6)
    ('att_gt', 0.110383)

    formula : ``outcome ~ treatment [+ covariates] | unit + time [+ effects] [| option=value]``.
        ``y ~ treat*post`` is the textbook regression, and ``y1 + y2 ~ ...`` fits several outcomes.
    data : a pandas, polars or pyarrow table with one row per unit and period, or a file's path.
        A Spark frame, a folder of Parquet files or a large one is fitted a part at a time.
    method : "auto" chooses by the design. Each method is also a function, such as
        ``did.att_gt``, whose help lists its options.
    """
    chosen = {} if method == "auto" else {"method": method}
    return run(specify_fit(formula, chosen | options), data, caller_scope())


def method_function(
    engine: Callable[Keywords, Method],
) -> Callable[Concatenate[str | Spec, Any, Keywords], Result]:
    """Make ``did.<method>``, with the engine's fields as keywords and its help."""
    assert isinstance(engine, type) and issubclass(engine, Method)
    name = engine.name

    def function(formula: str | Spec, data: Any, **options: Any) -> Result:
        if "method" in options:
            raise DidError(f"did.{name} is one method; did.fit takes method=.")
        return run(specify_fit(formula, {"method": name, **options}), data, caller_scope())

    return published(taking_habits(function, name), engine, "Result")


def published(function: Any, call: type[Options], returns: str) -> Any:
    """Give a function of a formula and data the call's name, options and documentation."""
    leading = list(inspect.signature(fit).parameters.values())[:2]
    keywords = sorted(inspect.signature(call).parameters.values(), key=lambda p: p.name in HELP)
    meanings = HELP
    if issubclass(call, Method):
        variances = call.variances()
        choices = Literal.__getitem__(tuple(variances))
        keywords = [p.replace(annotation=choices) if p.name == "vcov" else p for p in keywords]
        listed = "; ".join(f'"{name}": {kind.meaning}' for name, kind in variances.items())
        meanings = HELP | {"vcov": f"{HELP['vcov']} {listed}."}
    function.__signature__ = inspect.Signature([*leading, *keywords], return_annotation=returns)
    function.__name__ = function.__qualname__ = call.name
    function.__module__ = "did"
    # A base class documents its options in a docstring that starts on its second line.
    bases = [base.__doc__ for base in call.__mro__[1:] if (base.__doc__ or "").startswith("\n")]
    text = "\n\n".join(inspect.cleandoc(part or "") for part in (call.__doc__, *bases))
    shared = [
        textwrap.fill(f"{name} : {meaning}", 96, subsequent_indent="    ")
        for name, meaning in meanings.items()
        if name in call.option_names() and f"\n{name} : " not in text
    ]
    function.__doc__ = "\n".join([text, "", "Shared options", "--------------", *shared])
    return function


def caller_scope() -> Scope:
    """Return the names visible where the user called, for the formula's terms."""
    frame = callers_frame()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def specify(formula: str | Spec, keywords: Mapping[str, Any]) -> Spec:
    return _specified(formula, keywords)[0]


def specify_fit(formula: str | Spec, keywords: Mapping[str, Any]) -> Spec:
    """The same, with the method that a shorthand in the formula stands for."""
    spec, implied = _specified(formula, keywords)
    if implied is None:
        return spec
    if (chosen := spec.option("method", "auto")) not in ("auto", implied):
        raise DidError(
            f"This formula stands for method={implied!r}, so call did.fit({str(formula)!r}, data). "
            f"For {chosen}, name the treatment, unit and time: y ~ d | id + year."
        )
    return without(spec, "method").with_options({"method": implied})


def _specified(formula: str | Spec, keywords: Mapping[str, Any]) -> tuple[Spec, str | None]:
    spec = formula if isinstance(formula, Spec) else parse(formula)
    written = with_fixest_spellings(dict(spec.options))
    spec = (
        replace(spec, options=())
        .with_options(written)
        .with_options(with_fixest_spellings(keywords))
    )
    lists = {k: v for k, v in spec.options if k in TERM_LISTS and isinstance(v, tuple)}
    sums = {name: " + ".join(map(str, terms)) or None for name, terms in lists.items()}
    spec = without(spec, *sums).with_options(sums)
    return expanded(spec, is_callers=lambda name: callable(caller_scope().get(name)))


def without(spec: Spec, *names: str) -> Spec:
    return replace(spec, options=tuple(pair for pair in spec.options if pair[0] not in names))


def refit(panel: Panel, subgroups: Subgroups, options: Mapping[str, Any]) -> Result:
    """Fit a loaded panel with these options in place of its own."""
    spec = replace(panel.spec, options=()).with_options(options)
    return estimate(replace(panel, spec=spec), subgroups)


def run(spec: Spec, data: Any, scope: Scope) -> Result:
    source = partitions.source_of(data)
    if source is None:
        result = _in_memory(spec, data, scope)
    elif not is_plain(spec):
        raise partitions.refusal(
            "several outcomes, treat*post or i()", "Give one outcome, and the treatment as one term"
        )
    elif _checked(spec).panel:
        result = partitions.fit(spec, source, scope, _checked(spec), estimate)
    else:
        result = _from_chunks(spec, source, scope)
    warn_of_losses(result.notes)
    return result


def _in_memory(spec: Spec, data: Any, scope: Scope) -> Result:
    """Condense large cross-sections first, where that changes no number."""
    kept, table = _can_keep(spec), Table(data)
    if kept and table.n_rows >= condensing.FEWEST_ROWS and is_plain(spec):
        spelt = as_the_table_spells(spec, table, scope)[0]
        rows = condensed(Readings.of(spelt, table, scope), spelt, kept, condensing.LEAST_GAIN)
        if rows is not None:
            with suppress(NeedsRows):
                return estimate(*prepare(spec, rows, scope))
    return estimate(*prepare(spec, table, scope, for_fit=True))


def is_plain(spec: Spec) -> bool:
    """Say whether the formula has one outcome, and a treatment that is a term."""
    is_shorthand = product_factors(spec.treatment) or EventTerm.of(spec.treatment)
    return len(spec.outcomes) == 1 and not is_shorthand


def _from_chunks(spec: Spec, source: partitions.Source, scope: Scope) -> Result:
    """Fit cross-sections that are too large for memory, once they are condensed."""
    method, kept = _checked(spec), _can_keep(spec)
    if kept is None:
        able = ", ".join(name for name, engine in METHODS.items() if engine.traits.condenses)
        what = "cross-sections with a method or variance that needs each row"
        raise partitions.refusal(what, f"Cluster on groups, without learners, in one of {able}")
    attempts: list[Kept] = [kept]
    if isinstance(method, Undecided) and kept == "patterns":  # the design may choose a linear one
        attempts.append("moments")
    for kept in attempts:
        rows = partitions.condensed(spec, source, scope, kept, method.progress)
        try:
            return estimate(*prepare(spec, rows, scope))
        except NeedsRows as needs:
            what = str(needs)
    raise partitions.refusal(what, "Choose another method")


def _can_keep(spec: Spec) -> Kept | None:
    """Say how the rows can be condensed. Until the design is known, take it to be staggered."""
    method = _checked(spec)
    if method.panel:
        return None
    if isinstance(method, Undecided):
        try:
            method = METHODS[_default_for("staggered")].from_options(
                dict(without(spec, "method").options)
            )
        except DidError:
            return "moments"
    return method.can_keep(spec)


def prepare(
    spec: Spec, data: Any, scope: Scope, for_fit: bool = False, for_plan: bool = False
) -> tuple[Panel, Subgroups]:
    """Load the data, after checking the options that can be checked without it."""
    method = _checked(spec)
    return load(
        spec, data, scope, method.takes_cross_sections, for_fit, for_plan, method.reads_doses
    )


def _checked(spec: Spec) -> Method:
    """Return the method, or only the options of every method if the design is to choose."""
    options = dict(spec.options)
    if (name := options.pop("method", "auto")) == "auto":
        shared = {key: options[key] for key in Undecided.option_names() if key in options}
        return Undecided.from_options(shared)
    return engine_named(name).from_options(options)


def engine_named(name: Any) -> type[Method]:
    if not isinstance(name, str) or name not in METHODS:
        raise unknown("method", name, ["auto", *METHODS])
    return METHODS[name]


def estimate(panel: Panel, subgroups: Subgroups, variant: type[Method] | None = None) -> Result:
    """A ``variant`` of the method's engine applies another program's own rules."""
    options = dict(panel.spec.options)
    name, why = options.pop("method", "auto"), ""
    if name == "auto":
        name, why = choose_method(panel)
    method = (variant or engine_named(name)).from_options(options)
    if panel.condensed and panel.condensed != method.can_keep(panel.spec):
        raise NeedsRows(f"method={name!r} with these options")
    fit_one, shows_progress = fitted, method.progress
    if across.is_partitioned():
        partitions.require_supported(method, panel.spec)
        method.require_whole_units_in_clusters(panel)
        fit_one, shows_progress = partitions.fitted, False  # the passes have the progress bar
    panel = method.prepare(panel)
    with working(shows_progress):
        return Result._of(panel, fit_members(panel, subgroups, method, fit_one), method, why)


def choose_method(panel: Panel) -> tuple[str, str]:
    """Return the method for the design, and the reason in words."""
    design = panel.design.kind
    return _default_for(design), f", chosen because {_DESIGNS_IN_WORDS[design]}"


def _default_for(design: str) -> str:
    return next(name for name, engine in METHODS.items() if design in engine.traits.default_for)


def warn_of_losses(notes: tuple[Note, ...]) -> None:
    """Issue one warning for all lost rows and cells."""
    if losses := [note.message for note in notes if note.is_loss]:
        warn(" ".join(dict.fromkeys(losses)))
