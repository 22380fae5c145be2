from .curves import Blood as Blood
from .findings import Finding as Finding
from .findings import locate_findings as locate_findings
from .kinetics import KineticFit as KineticFit
from .kinetics import fit_kinetics as fit_kinetics
from .regions import RegionalValues as RegionalValues
from .regions import Regions as Regions
from .regions import measure as measure
