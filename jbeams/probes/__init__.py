"""Other measurements of the cosmology, as terms beside a catalogue's likelihood.

The settings `bao`, `cmb` and `bbn` of `jbeams.fit` make these. They can be given as `terms` too.
"""

from jbeams.probes._terms import BAO, BBN, CMB

__all__ = ["BAO", "BBN", "CMB"]
