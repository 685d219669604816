"""What every machine provides."""

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import ConfigDict, Field, field_validator, model_validator

from ...runtime.arrays import Floats
from ...text.keys import Table
from ...text.messages import InputError, folded
from ..beams.curves import Curve, Spectrum
from ..beams.pencil import InAir, Pencil
from ..beams.shifter import Shifter

#: The name of the toolkit's own machines.
GENERIC = "Generic"
RADIATION_MODES = ["protons", "helium", "carbon", "oxygen", "photons"]
#: A spot weight of 1 is this many particles.
PARTICLES_PER_WEIGHT = 1e6

#: Two shifters whose thicknesses differ by less than this are one.
SAME_SHIFTER_MM = 0.5

Positive = Annotated[float, Field(gt=0, strict=True)]


class ShifterEntry(Table):
    """A range shifter, as a machine's file or a plan's settings describe it."""

    model_config = ConfigDict(frozen=True)

    name: str = ""
    #: Its water-equivalent thickness.
    wet_mm: float = Field(gt=0, le=400, strict=True)
    #: That of each plate, for imported plans that set it by a digit for each.
    plates_mm: tuple[Positive, ...] = ()
    #: From its downstream face to the isocentre. Without that, it follows the skin.
    distance_mm: float | None = Field(default=None, gt=0, le=1500, strict=True)

    @model_validator(mode="before")
    @classmethod
    def _all_plates_by_default(cls, given: Any) -> Any:
        with suppress(KeyError, TypeError):
            return {"wet_mm": sum(given["plates_mm"])} | given
        return given


class Delivery(Table):
    """What a machine can do, besides what its beams are like."""

    model_config = ConfigDict(frozen=True)

    range_shifters: tuple[ShifterEntry, ...] = ()
    #: For one spot in one fraction.
    min_spot_mu: float | None = Field(default=None, ge=0, strict=True)
    max_spot_mu: Positive | None = None
    #: The energies to plan with: these, or the multiples of a step.
    energies_mev: tuple[Positive, ...] = ()
    energy_step_mev: float | None = Field(default=None, ge=0.01, le=20, strict=True)

    @field_validator("range_shifters")
    @classmethod
    def _named_once(cls, shifters: tuple[ShifterEntry, ...]) -> tuple[ShifterEntry, ...]:
        names = [folded(shifter.name) for shifter in shifters]
        if "" in names or len(set(names)) < len(names):
            raise ValueError("each needs a name of its own")
        return shifters

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.energies_mev and self.energy_step_mev:
            raise ValueError("give energies_mev or energy_step_mev, not both")
        # Or else a spot just over the largest could not be split in two.
        if (self.max_spot_mu or np.inf) < 2 * (self.min_spot_mu or 0):
            raise ValueError("max_spot_mu must be at least twice min_spot_mu")
        return self


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Machine(ABC):
    """It never changes, so copies of a plan share it."""

    #: True if the toolkit's own engine can calculate its doses.
    is_stock: ClassVar[bool]

    name: str
    radiation: str = "protons"
    delivery: Delivery = field(default_factory=Delivery)
    #: Its file, and a digest of all that was read for it. A machine of the toolkit's has neither.
    path: str = ""
    digest: str = ""

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __repr__(self) -> str:
        return f"<machine {self.label!r}>"

    @property
    def label(self) -> str:
        """What its beams carry, so that no engine takes them for another machine's."""
        return f"{self.name} ({self.digest})" if self.digest else self.name

    @property
    @abstractmethod
    def origin(self) -> str:
        """Where its depth doses come from."""

    @property
    @abstractmethod
    def sources_mm(self) -> tuple[float, float]: ...

    @property
    @abstractmethod
    def energies_mev(self) -> Floats:
        """The energies to plan with, rising."""

    @property
    @abstractmethod
    def peaks_mm(self) -> Floats:
        """The depths of their Bragg peaks."""

    @abstractmethod
    def matched(self, energy_mev: float) -> float:
        """Return the machine's own energy for one that a plan names, or refuse it."""

    @abstractmethod
    def particles_per_mu(self, energy_mev: float) -> float | None: ...

    @abstractmethod
    def curve(self, energy_mev: float) -> Curve: ...

    @abstractmethod
    def spectrum(self, energy_mev: float) -> Spectrum: ...

    @abstractmethod
    def in_air(self, energy_mev: float, focus: int, skin_mm: float) -> InAir:
        """Return a spot that meets the skin at some distance beyond the isocentre."""

    @abstractmethod
    def stored(self) -> dict[str, np.ndarray]:
        """Return the arrays from which its beams can be made again."""

    @property
    def n_foci(self) -> int:
        """How many spot sizes it has for each energy."""
        return 1

    def focus_index(self, focus: Any) -> int:
        """Return the index for the setting `focus`, which counts from 1."""
        if focus is not None and focus not in range(1, self.n_foci + 1):
            has = f"{self.n_foci} spot sizes" if self.n_foci > 1 else "one spot size"
            raise InputError(f"The machine {self.name!r} has {has}, so focus cannot be {focus!r}.")
        return int(focus or 1) - 1

    @property
    def knows_mu(self) -> bool:
        return self.particles_per_mu(self.energies_mev[0]) is not None

    def spot_limits_mu(self, energy_mev: float) -> tuple[float, float]:
        return self.delivery.min_spot_mu or 0.0, self.delivery.max_spot_mu or np.inf

    def pencil(
        self, energy_mev: float, shifter: Shifter, focus: int = 0, skin_mm: float = 0.0
    ) -> Pencil:
        air = self.in_air(energy_mev, focus, skin_mm)
        return Pencil.of(self.curve(energy_mev), air, shifter, self.radiation)

    def sigmas_mm(
        self, energy_mev: float, shifter: Shifter, along_mm: float = 0.0, focus: int = 0
    ) -> Floats:
        """Return the two sigmas of a spot's core in air, at some distance beyond the isocentre."""
        air = self.in_air(energy_mev, focus, along_mm)._replace(passed_mm=0.0)
        pencil = Pencil.of(self.curve(energy_mev), air, shifter, self.radiation)
        return np.sqrt(
            [np.interp(0, pencil.depths_mm, v) for v in pencil.variances_at(along_mm)[0]]
        )

    def check_radiation(self, radiation: str) -> None:
        if self.radiation != radiation:
            raise InputError(
                f"The machine {self.name!r} is for {self.radiation}, but the plan for {radiation}. "
                "Set radiation."
            )

    def check_has_let(self, variable_rbe: bool) -> None:
        if self.radiation == "photons":
            raise InputError("LET needs beam tables of ions; photons have none.")
        if np.isnan(self.curve(self.energies_mev[0]).let).any():
            raise InputError(f"The {self.radiation} machine {self.name!r} has no LET data.")
        if variable_rbe and self.radiation != "protons":
            raise InputError(f"McNamara's RBE is for protons, not {self.radiation}.")

    def shifter_named(self, name: str) -> ShifterEntry | None:
        return next(
            (
                shifter
                for shifter in self.delivery.range_shifters
                if folded(shifter.name) == folded(name)
            ),
            None,
        )

    def shifter_name(self, wet_mm: float) -> str:
        """Return what the machine calls a shifter, or else its thickness."""
        gaps = {
            shifter.name: abs(shifter.wet_mm - wet_mm) for shifter in self.delivery.range_shifters
        }
        near = [name for name, gap in gaps.items() if gap < SAME_SHIFTER_MM]
        return min(near, key=gaps.__getitem__, default=f"{wet_mm:g} mm")

    def with_shifter(self, shifter: ShifterEntry) -> Self:
        shifters = (*self.delivery.range_shifters, shifter)
        return replace(self, delivery=self.delivery.model_copy(update={"range_shifters": shifters}))

    def check(self) -> None:
        """Refuse a description that does not fit the beams."""
        delivery = self.delivery
        for energy in delivery.energies_mev:
            self.matched(energy)
        if not len(self.energies_mev):
            raise InputError(f"The machine {self.name!r} has no energy on its energy_step_mev.")
        if (delivery.min_spot_mu or delivery.max_spot_mu) and not self.knows_mu:
            raise InputError(
                f"The machine {self.name!r} limits its spots in MU, but its beam model does not "
                "say how many particles an MU is."
            )
