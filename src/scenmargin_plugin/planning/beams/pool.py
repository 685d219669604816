"""Beams from any directions, each set up once, and the few points that trials read."""

from collections.abc import Iterable, Sequence
from functools import cached_property

from pyRadPlan import Plan, generate_stf

from ...dose.tables.beams import TableBeams
from ...dose.tables.joined import JoinedBeams
from ...dose.tables.source import TableSource
from ...physics.beams.directions import Direction
from ...study.study import Study
from ...text.messages import InputError
from ...toolkit.engines.choice import engine_for, table_settings
from ...toolkit.engines.dij import ScenarioDij
from ...toolkit.engines.route import BEAM_TABLES
from ...toolkit.images import scenarios_of
from ...toolkit.problem.formulation import Formulator
from ...toolkit.spots.generator import MAX_BEAMS, MAX_SPOT_MM
from ...toolkit.stf import with_directions

#: A trial's spots are this many times as far apart as the plan's.
_WIDENING = 1.5


class BeamPool:
    def __init__(self, study: Study, pln: Plan) -> None:
        self._case, self._pln = study.case, _on_tables(pln)
        self._route = engine_for(self._pln).route(study.case.ct)
        if self._route.calculation is not BEAM_TABLES:
            raise InputError("Choosing the beams needs beam tables, which this dose engine lacks.")
        self._beams: dict[Direction, TableBeams] = {}

    def place(self, directions: Iterable[Direction]) -> None:
        """Set up those that are new. That is quicker for many at once."""
        new = [one for one in dict.fromkeys(directions) if one not in self._beams]
        case, route = self._case, self._route
        for some in (new[first : first + MAX_BEAMS] for first in range(0, len(new), MAX_BEAMS)):
            pln = with_directions(self._pln, some)
            stf = generate_stf(case.ct, case.cst, pln)
            source = engine_for(pln).dose_source(case.ct, case.cst, stf, route)
            assert isinstance(source, TableSource)
            self._beams |= zip(some, source.one_by_one(), strict=True)
            self._dij = ScenarioDij.of(source, scenarios_of(pln), stf, case.ct.grid, route, pln)

    def joined(self, directions: Sequence[Direction]) -> JoinedBeams:
        self.place(directions)
        return JoinedBeams([self._beams[one] for one in directions])

    @cached_property
    def formulator(self) -> Formulator:
        """One for all trials, which then share their points. Some beam must have been placed."""
        return Formulator(self._case.cst, self._dij, self._pln)


def _on_tables(pln: Plan) -> Plan:
    """Return the plan with wide spots on beam tables, however the real one is calculated."""
    dose = table_settings(pln)
    dose.pop("dose_grid", None)
    spacing_mm = min(_WIDENING * pln.prop_stf["bixel_width"], MAX_SPOT_MM)
    spots = pln.prop_stf | {"bixel_width": spacing_mm}
    return pln.model_copy(update={"prop_dose_calc": dose, "prop_stf": spots})
