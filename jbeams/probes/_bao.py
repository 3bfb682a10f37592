"""Baryon acoustic oscillations as a term, from the files that surveys publish."""

import os
from collections.abc import Collection, Hashable
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

from jbeams._errors import InputError
from jbeams.analysis._covariance import Covariance, whole_matrix
from jbeams.cosmology._background import Background
from jbeams.likelihood._contract import Parameters
from jbeams.models import _acoustic as acoustic
from jbeams.probes._normal import NormalProbe
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._covariance import inverted, read_matrix
from jbeams.tables._reading import read
from jbeams.tables._table import as_table


class BAO(NormalProbe):
    """Distances in units of the sound horizon r_d: D_M, D_H or D_V at some redshifts.

    Args:
        mean: A file with rows of z, value and a label such as `DM_over_rs`; or a table with the
            columns `z`, `value` and `quantity`.
        cov: The values' covariance, as a file or an array. By default the file beside the mean's:
            `NAME_cov.txt` for `NAME_mean.txt`, and otherwise `NAME_covtot.txt` or `NAME_cov.txt`.

    Raises:
        InputError: For an unknown label, or a covariance that does not suit the table.
    """

    def __init__(self, mean: Any, cov: Any = None) -> None:
        table = read(mean) if isinstance(mean, str | os.PathLike) else as_table(mean, "the BAO")
        catalogue = Catalogue(table, acoustic.COLUMNS, acoustic.headers_of(table))
        self.z, self.kinds = catalogue["z"], acoustic.kinds_of(catalogue)
        self._table, self._warnings = table, catalogue.warnings
        self._cov_file = self._cov_hash = None
        if (cov := acoustic.covariance_file(table) if cov is None else cov) is None:
            raise InputError(f"{table.source} needs its covariance. Give it as bao_cov.")
        if isinstance(cov, str | os.PathLike):
            self._cov_file = Path(cov).absolute()
            cov, self._cov_hash, *_ = read_matrix(os.fspath(cov))
        labels = [f"{acoustic.KINDS[k]} at {z:g}" for k, z in zip(self.kinds, self.z, strict=True)]
        super().__init__(labels, catalogue["value"], self._checked(cov, catalogue))

    @property
    def title(self) -> str:
        return "BAO" if self._table.file_hash is None else Path(self._table.source).name

    @property
    def identity(self) -> Hashable:
        return super().identity, self.z.tobytes()

    def needed_quantities(self) -> Collection[str]:
        return ("h_rd",)

    def predicted(self, parameters: Parameters) -> Array:
        distances = acoustic.scaled_distances(Background.of(parameters), self.z, self.kinds)
        return distances / parameters["h_rd"]

    def _checked(self, cov: Any, catalogue: Catalogue) -> np.ndarray:
        given = Covariance(cov, str(self._cov_file or "bao_cov"), whole=True)
        if inverted(matrix := whole_matrix(given, catalogue)) is None:
            raise InputError(f"{given.source} is no covariance: it must be positive definite.")
        errors = np.sqrt(np.diag(matrix))
        self._warnings += acoustic.doubts_about_errors(catalogue["value"], errors, catalogue.source)
        return matrix
