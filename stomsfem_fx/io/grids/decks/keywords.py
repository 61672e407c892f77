"""Keywords of a deck that give no array, by what follows them and by what they would change."""

import re

SECTIONS = ("RUNSPEC", "GRID", "EDIT", "PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE")
"""A deck's parts, in order. A file that names none is taken as a piece of GRID."""

# These leave the arrays, the geometry and the flow of one fluid as they are.
BARE = re.compile(r"(NO)?(ECHO|WARN|INSPEC|RSSPEC)|INIT|NEWTRAN|OLDTRANR?|NONNC|NOGGF|SKIP300|ENDSKIP")
ONE_RECORD = re.compile(
    r"MAPUNITS|GRIDFILE|GDORIENT|COORDSYS|MESSAGES|PINCHXY|JFUNCR?|FILEUNIT|DEBUG|EXTRAPMS|FORMFEED|COLUMNS"
    r"|RPT(GRIDL?|INIT|PROPS|REGS|SOL|RST|SMRY|SCHED)"
)
MANY_RECORDS = re.compile(r"FAULTS|THPRESFT|AQUANCON|AQUCT|AQUFETP|BCCON")

FACTOR_ITEM = {"MULTFLT": 1, "MULTREGT": 2, "EDITNNC": 6}
"""Tables of multipliers on chosen faces, with the place of the multiplier in a record."""
CONNECTIONS = ("NNC", "EDITNNCR", "AQUCON", "AQUNUM")
"""Tables that join cells which share no face."""
OTHER_GRIDS = {
    **dict.fromkeys(("RADIAL", "SPIDER", "INRAD", "DR", "DRV", "DTHETA", "DTHETAV"), "radial grids"),
    **dict.fromkeys(("CARFIN", "RADFIN", "RADFIN4", "REFINE"), "local grid refinements (LGR)"),
    **dict.fromkeys(("DUALPORO", "DUALPERM"), "grids of dual porosity"),
    "COARSEN": "coarsened grids",
}
"""Kinds of grid that are refused, by a keyword that marks them."""
UNSUPPORTED = re.compile(
    r"TRAN(R|THT)|MULT(?!NUM|PV|[XYZ]-?$).*|AQU.*|.*REG|PINCH(?!NUM).*|(ADD|EQL)ZCORN|MINZCORN|PERMAVE|PETGRID"
)
"""Keywords of GRID and EDIT whose numbers could be taken for an array's."""
