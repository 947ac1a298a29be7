"""Run to_r()'s code in R on seeded, awkward fits, and compare the numbers with ours.

    python tests/benchmarks/written_r.py --fits 300 --rscript /path/to/Rscript

R needs the packages of the methods that are tried. The exit status is 1 if any fit differs.
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import did
from did.interop.r.writing import MAY_FAIL, OTHER_ERRORS

OPTIONS = {
    "att_gt": {
        "control": ["not_yet"],
        "base": ["universal"],
        "estimator": ["reg", "ipw"],
        "anticipation": [1],
        "unbalanced": ["pooled"],
    },
    "twfe": {"bin": [(-2, 2)], "vcov": ["hetero", "iid"], "small_sample": ["all", "none"]},
    "sun_abraham": {"vcov": ["hetero"], "reference": [-2]},
    "imputation": {"placebos": [0, 2]},
    "two_stage": {},
}
COVARIATES = ["x", "x + I(x**2)", "C(kind)", "kind", "np.log(w)", "x*w"]
ODD_NAMES = ["next", "_a", "log wage", "2010", "first.treat", "año", "weights", "t", "c"]


def panel(rng):
    unit, year = np.repeat(np.arange(1, 91), 8), np.tile(np.arange(2001, 2009), 90)
    frame = pd.DataFrame({"id": unit, "year": year, "g": np.array([2004, 2006, 0])[unit % 3]})
    for name, values in {
        "x": rng.normal(size=91),
        "w": rng.uniform(1, 3, 91),
        "kind": rng.permutation(91) % 2 * 3 + 1,
        "state": rng.permutation(91) % 30,
    }.items():
        frame[name] = values[unit]
    frame["y"] = rng.normal(size=91)[unit] + 0.1 * frame.x * (year - 2001) + rng.normal(size=720)
    return frame


def dated(frame, recode):
    return frame.assign(year=recode(frame.year), g=recode(frame.g).where(frame.g != 0, 0))


def some(frame, rng):
    return rng.random(len(frame)) < 0.04


QUIRKS = {
    "always treated": lambda f, rng: f.assign(g=f.g.mask(f.id % 10 == 0, 2001)),
    "treated before": lambda f, rng: f.assign(g=f.g.mask(f.id % 11 == 0, 1998)),
    "treated second": lambda f, rng: f.assign(g=f.g.mask(f.id % 7 == 0, 2002)),
    "treated later": lambda f, rng: f.assign(g=f.g.mask(f.id % 8 == 0, 2012)),
    "no never": lambda f, rng: f.assign(g=f.g.replace(0, 2008)),
    "missing rows": lambda f, rng: f[~some(f, rng)],
    "missing outcome": lambda f, rng: f.assign(y=f.y.mask(some(f, rng))),
    "missing covariate": lambda f, rng: f.assign(x=f.x.mask(f.id % 17 == 0)),
    "missing cluster": lambda f, rng: f.assign(state=f.state.mask(f.id % 19 == 0)),
    "zero weights": lambda f, rng: f.assign(w=f.w.mask(f.id % 13 == 0, 0)),
    "varying weights": lambda f, rng: f.assign(w=f.w * rng.uniform(1, 2, len(f))),
    "varying covariate": lambda f, rng: f.assign(x=f.x + rng.normal(size=len(f))),
    "singletons": lambda f, rng: f[(f.id % 14 != 0) | (f.year == 2002)],
    "skipped year": lambda f, rng: f[f.year != rng.choice([2002, 2004, 2005])],
    "shuffled": lambda f, rng: f.sample(frac=1, random_state=rng),
}
TIMES = {
    "from zero": lambda t: t - 2001,
    "around zero": lambda t: t - 2003,
    "negative": lambda t: t - 2012,
    "biennial": lambda t: 2 * t - 2000,
    "halves": lambda t: t / 2,
    "months": lambda t: 2000 + (t - 2001) / 12,
    "seconds": lambda t: (t - 1990) * 31_556_952,
}


def awkward_fit(seed, methods):
    """Return a description, the frame, and the arguments of a fit."""
    rng = np.random.default_rng(seed)

    def pick(choices):
        return list(choices)[rng.integers(len(choices))]

    method, frame = methods[seed % len(methods)], panel(rng)
    quirks = [name for name in QUIRKS if rng.random() < (0.5 if "varying" in name else 0.1)]
    for name in quirks:
        frame = QUIRKS[name](frame, rng)
    is_treated = (frame.g != 0) & (frame.year >= frame.g)
    frame = frame.assign(d=is_treated.astype(pick([int, int, bool])), y=frame.y + is_treated)
    if rng.random() < 0.3:
        quirks.append(pick(TIMES))
        frame = dated(frame, TIMES[quirks[-1]])
    if rng.random() < 0.1:
        quirks.append("text units")
        frame["id"] = frame.id.map("s{}".format)
    frame["kind"] = frame.kind.astype("category")
    names = {name: name for name in ("y", "d", "id", "year", "g", "w", "state")}
    covariate = pick(COVARIATES) if rng.random() < 0.4 else None
    if rng.random() < 0.25 and not covariate:
        names[pick(names)] = pick(ODD_NAMES)
    options = {name: pick(values) for name, values in OPTIONS[method].items() if rng.random() < 0.3}
    for option, name in (("cohort", "g"), ("weights", "w"), ("cluster", "state")):
        if rng.random() < 0.35:
            options[option] = names[name]
    if "cohort" in options and rng.random() < 0.4:
        quirks.append("never is missing")
        frame["g"] = frame.g.mask(frame.g == 0)
    y, d, unit, time = (f"`{names[name]}`" for name in ("y", "d", "id", "year"))
    formula = f"{y} ~ {' + '.join(filter(None, [d, covariate]))} | {unit} + {time}"
    description = f"{seed}: {method} {formula} {options} {quirks}"
    return description, frame.rename(columns=names), (formula, method, options)


# Each value that the code prints becomes rows of key, estimate and standard error.
HARNESS = r"""
rows_of <- function(value) {
  if (inherits(value, "AGGTEobj") && value$type == "simple")
    return(data.frame("overall", value$overall.att, value$overall.se))
  if (inherits(value, "AGGTEobj")) return(data.frame(value$egt, value$att.egt, value$se.egt))
  if (inherits(value, "fixest")) {
    table <- fixest::coeftable(value)
    is_event <- grepl("::", rownames(table)) & !grepl("^(d|did_treated)::", rownames(table))
    is_event <- is_event & nrow(table) > 1
    if (!any(is_event)) return(data.frame("overall", table[1, 1], table[1, 2]))
    return(data.frame(sub(".*::", "", rownames(table)), table[, 1], table[, 2])[is_event, ])
  }
  data.frame(sub("treat", "overall", value$term), value$estimate, value$std.error)
}
for (code in list.files(pattern = "^[0-9]+[.]R$")) {
  scope <- new.env()
  scope$df <- read.csv(sub("R$", "csv", code), check.names = FALSE, encoding = "UTF-8")
  rows <- tryCatch(suppressMessages(suppressWarnings({
    values <- lapply(parse(code, encoding = "UTF-8"), function(e) withVisible(eval(e, scope)))
    shown <- Filter(function(value) value$visible, values)
    fixest::setFixest_estimation(reset = TRUE)
    if ("package:fixest" %in% search()) detach("package:fixest")
    do.call(rbind, lapply(shown, function(v) setNames(rows_of(v$value), c("key", "b", "se"))))
  })), error = function(e) data.frame(error = conditionMessage(e)))
  write.csv(rows, sub("R$", "out", code), row.names = FALSE)
}
"""


def verdict(result, theirs):
    """Compare every row that R gives, and require the overall effect among them."""
    if "error" in theirs:
        return "R stopped", " ".join(theirs["error"][0].split())[:150]
    ours = {"overall": (result.att.estimate, result.att.std_error)}
    ours |= {key: (result.params[key], result.bse[key]) for key in result.params.index}
    rows = {
        key if key == "overall" else float(key): (b, se)
        for key, b, se in theirs.itertuples(index=False)
        if np.isfinite(b) and se > 1e-10
    }
    compared = slice(1 if OTHER_ERRORS in result.to_r() else 2)
    for key in ["overall", *rows]:
        pair = ours.get(key, (np.nan, np.nan)), rows.get(key, (np.nan, np.nan))
        if not np.allclose(pair[0][compared], pair[1][compared], rtol=1e-4, atol=1e-6):
            return "differs", f"at {key}: ours {np.round(pair[0], 5)}, R's {np.round(pair[1], 5)}"
    return "agrees" if compared.stop == 2 else "estimates agree, as the code says", ""


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--fits", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--methods", nargs="+", default=list(OPTIONS), choices=OPTIONS)
    parser.add_argument("--rscript", default="Rscript")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", did.DidWarning)
    counts, fits = Counter(), {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for seed in range(arguments.first, arguments.first + arguments.fits):
            description, frame, (formula, method, options) = awkward_fit(seed, arguments.methods)
            outcome = "no fit"
            try:
                result = did.fit(formula, frame, method, **options)
                outcome = "refused"
                code = result.to_r()
                if MAY_FAIL in code:
                    raise did.DidError(code)
                (folder / f"{seed}.R").write_text(code, encoding="utf-8")
            except did.DidError:
                counts[outcome] += 1
                continue
            text = frame.to_csv(index=False).replace("True", "TRUE").replace("False", "FALSE")
            (folder / f"{seed}.csv").write_text(text, encoding="utf-8")
            fits[seed] = description, result
        (folder / "harness.R").write_text(HARNESS)
        subprocess.run([arguments.rscript, "harness.R"], cwd=folder, check=True)
        for seed, (description, result) in fits.items():
            theirs = pd.read_csv(folder / f"{seed}.out", dtype={"key": str})
            outcome, detail = verdict(result, theirs)
            counts[outcome] += 1
            if detail:
                kinds = sorted({note.kind for note in result.notes})
                print(f"{description}\n    {outcome} {detail} {kinds}")
    print(dict(counts))
    return int(bool(counts["differs"]))


if __name__ == "__main__":
    sys.exit(main())
