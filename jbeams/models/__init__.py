"""The built-in models."""

from jbeams.models._bao import Bao
from jbeams.models._beams import Beams
from jbeams.models._line import Line
from jbeams.models._regression import Regression
from jbeams.models._selected import Selected
from jbeams.models._supernovae.hubble import Hubble
from jbeams.models._supernovae.tripp import Tripp
from jbeams.models._supernovae.unity import Unity
from jbeams.models._supernovae.unity_dust import UnityDust

__all__ = [
    "Bao",
    "Beams",
    "Hubble",
    "Line",
    "Regression",
    "Selected",
    "Tripp",
    "Unity",
    "UnityDust",
]
