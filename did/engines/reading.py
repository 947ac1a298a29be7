"""What every call on a panel takes, fit or not, and the checks that they share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from did.data.design import Kind
from did.data.panel import Panel
from did.engines.options import Options
from did.errors import DidError
from did.numerics import across

ABSORBING: tuple[Kind, ...] = ("classical", "staggered")
BINARY: tuple[Kind, ...] = (*ABSORBING, "on/off")
NOT_ABSORBING: tuple[Kind, ...] = ("on/off", "multi-valued", "dose", "fuzzy")
EventTime = Literal["periods"] | None
ANY_DESIGN: tuple[Kind, ...] = (*ABSORBING, *NOT_ABSORBING)


@dataclass(frozen=True, kw_only=True)
class OnPanel(Options):
    designs: ClassVar[tuple[Kind, ...]] = ABSORBING
    takes_cross_sections: ClassVar[bool] = True

    progress: bool = True

    @property
    def is_linear_in_covariates(self) -> bool:
        """Whether only the space that the covariates span matters."""
        return False

    def accepts(self, panel: Panel) -> bool:
        return panel.design.kind in self.designs

    def prepare(self, panel: Panel) -> Panel:
        """Check what concerns the whole sample, before it is split into subgroups."""
        self.require_design(panel)
        self.require_whole_units_in_clusters(panel)
        return panel

    def require_design(self, panel: Panel) -> None:
        if not self.accepts(panel):
            needs = "binary for whole units" if "on/off" in self.designs else "binary and stays on"
            raise panel.error(
                f"{self.name} needs a treatment that is {needs}, but {panel.design.evidence}. "
                f"{method_that_suits(panel)} allows that."
            )

    def require_whole_units_in_clusters(self, panel: Panel) -> None:
        if len(panel.clusters) > 1:
            raise DidError(f"{self.name} clusters on one column; twfe can cluster on two.")
        name, codes = panel.clusters[0].name, panel.clusters[0].codes
        may_change = panel.index.is_grid and codes is not None and codes.shape[1] > 1
        if may_change and (units := panel.index.changing_units(np.asarray(codes), panel.used)):
            raise DidError(
                f"The cluster {name!r} changes within units {units}. "
                "Cluster on a column that is fixed for each unit, such as its first value. In "
                "memory, twfe and imputation let units move."
            )


@dataclass(frozen=True, kw_only=True)
class Reading(OnPanel):
    """Adds the options that say how to read the data, which the loader applies."""

    cohort: str | None = None
    never: Any = None
    weights: str | None = None
    panel: bool = True


def method_that_suits(panel: Panel) -> str:
    """Name the options that can fit a treatment which is not binary and absorbing."""
    if across.is_partitioned():
        return "method='did_l'"
    if panel.design.kind == "dose":
        doses = panel.on_rows(panel.treatment)
        doses = doses[doses > 0]
        is_shared = np.count_nonzero(doses == doses.min()) > len(doses) / 20
        return "method='had' with baseline='lowest'" if is_shared else "method='had'"
    if panel.design.kind == "multi-valued" and panel.index.is_grid:
        first, second = panel.laid_out(panel.treatment).T[:2]
        if np.all(first != second):  # no unit waits for another
            return "method='twfe'"
        first = first[np.isfinite(first)]
        if len(np.unique(first)) > len(first) / 2:
            return "method='did_l' with continuous=1"
    return "method='did_l'"
