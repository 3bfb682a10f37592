"""From a model and its inputs to arrays: the table is checked here, once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jbeams._errors import InputError
from jbeams.analysis._correlations import covariance as covariances
from jbeams.analysis._correlations.checks import (
    also_checking,
    checked_catalogue,
    warn_of_correlations,
    warn_of_independence,
)
from jbeams.analysis._correlations.covariance import Covariance
from jbeams.analysis._correlations.dense import DenseNormal, has_only_errors
from jbeams.analysis._correlations.matching import matched
from jbeams.analysis._correlations.systematics import read_systematics
from jbeams.analysis._correlations.tiles import Directions, combined
from jbeams.analysis._inputs import Inputs
from jbeams.analysis._limits.columns import arrays, with_limits
from jbeams.analysis._table_settings import TableSettings
from jbeams.models._capabilities import Adaptive
from jbeams.models._contract import Data, Headers, Model
from jbeams.models._species import measured_roles
from jbeams.probes._overlap import check_together
from jbeams.probes._term import needed_by
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column, by_name
from jbeams.tables._table import Table
from jbeams.tables._unused import warn_of_unused


@dataclass(frozen=True)
class Prepared:
    """A model with its settings decided, and its arrays in NumPy.

    Attributes:
        directions: The systematics, with the part of any covariance that the objects share.
        dense: A covariance that is kept whole instead.
        error_role, given_errors: The column that a covariance has changed, as the table had it.
    """

    model: Model
    columns: Sequence[Column]
    catalogue: Catalogue
    data: Data
    directions: Directions
    dense: DenseNormal | None = None
    error_role: str | None = None
    given_errors: Any = None

    def for_table(self, table: Table) -> "Prepared | None":
        """The quick way to another table. None if it needs a preparation of its own: if it keeps
        other objects, or has other errors for a covariance to go with."""
        first = self.catalogue
        headers = {role: header for role, header in first.headers.items() if header in table}
        catalogue = Catalogue(
            table, self.columns, headers, first.cuts, drop_incomplete=first.drop_incomplete
        )
        if isinstance(self.model, Adaptive):
            self.model.for_catalogue(catalogue)  # for any rows that it removes
        same = np.array_equal(catalogue.rows, first.rows)
        if not same or (self.directions.labels and any(catalogue["name"] != first["name"])):
            return None
        if (role := self.error_role) is not None:
            if role not in first.replaced and not np.array_equal(
                catalogue[role], self.given_errors
            ):
                return None
            catalogue = catalogue.with_errors(role, first[role], role in first.replaced)
        return replace(self, catalogue=catalogue, data=arrays(self.model, catalogue))


def prepare(model: Model, inputs: Inputs, settings: TableSettings, selected: bool) -> Prepared:
    """`selected` if there is a selection."""
    if not isinstance(model, Model):
        raise InputError(f"Give a model such as jbeams.models.Beams(), not {model!r}.")
    systematics, covariance = inputs.systematics, inputs.covariance

    def columns_of(model: Model) -> Sequence[Column]:
        own = with_limits(model.columns())
        return own if covariance is None else covariances.relaxed(own, covariance)

    headers: Headers = by_name(inputs.table, settings.columns)
    if isinstance(model, Adaptive):
        model = model.for_terms(needed_by(inputs.terms)).for_priors(settings.named)
        model, headers = model.for_table(inputs.table, headers)
    catalogue = checked_catalogue(
        inputs.table, columns_of(model), headers, settings, systematics, covariance
    )
    if isinstance(model, Adaptive):
        model = model.for_catalogue(catalogue)
    columns = columns_of(model)
    catalogue.keep_only(columns)
    warn_of_correlations(catalogue, covariance)
    warn_of_unused(catalogue, columns)
    check_together(inputs.terms, catalogue)
    directions = Directions({}, [])
    if systematics is not None:
        with also_checking(covariance, catalogue):
            directions = read_systematics(systematics, catalogue, columns)
    plain = Prepared(model, columns, catalogue, Data({}), directions)
    if covariance is None:
        found = replace(plain, data=arrays(model, catalogue))
    else:
        covariance = matched(covariance, catalogue, columns, settings.cov_form)
        selected = selected or not settings.cuts.keys().isdisjoint(measured_roles(model))
        found = _with_covariance(plain, covariance, selected, settings.by_object)
    warn_of_independence(found.catalogue, found.directions, found.dense)
    return found


def _with_covariance(
    plain: Prepared, covariance: Covariance, selected: bool, by_object: bool
) -> Prepared:
    """`by_object` if the likelihood must go by object."""
    model, catalogue = plain.model, plain.catalogue
    role = covariances.measured_role(plain.columns, covariance)
    total = covariances.total_of(covariance, catalogue, plain.columns)
    if total is None:
        shared = covariances.all_shared(covariance, catalogue)
        if selected and 2 * shared.shape[1] > len(shared):
            catalogue.warn(
                f"All of {covariance.source} counts as systematics, which the selection does not "
                "sort objects by. If it holds their own errors too, give it as cov."
            )
    else:
        error, given = f"{role}_err", catalogue.get(f"{role}_err")
        plain = replace(plain, error_role=error, given_errors=given)
        if not (selected or by_object) and np.count_nonzero(total) > len(total):
            whole = catalogue.with_errors(error, np.sqrt(np.diag(total)), covariance.whole)
            if has_only_errors(model, data := arrays(model, whole), whole[error]):
                return replace(plain, catalogue=whole, data=data, dense=DenseNormal.of(total))
        # A selection acts on each object's own noise, so none of that may count as shared.
        errors, shared = covariances.split(total, None if selected else given)
        catalogue = catalogue.with_errors(error, errors, covariance.whole)
    sources = [plain.directions, covariances.as_directions(role, shared)]
    directions = combined([source for source in sources if source.labels], len(shared))
    return replace(plain, catalogue=catalogue, data=arrays(model, catalogue), directions=directions)
