"""What a model may offer beyond `Model`. Inherit from a class here, and define its methods."""

import abc
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from jbeams._arrays import Floats
from jbeams.likelihood._contract import Data, Headers, Parameters
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column
from jbeams.tables._table import Table

HiddenShift = Callable[[str, float], float]
"""From a name and a largest size, the shift that a blinding phrase gives it."""


@dataclass(frozen=True)
class Quantity:
    """How results show a parameter or a derived quantity.

    Attributes:
        symbol: In LaTeX, without dollar signs.
        unit: As plain text.
        rank: A "headline" quantity comes first in a report, and gets an error budget. The "main"
            ones follow.
        blinding: The largest shift that blinding may add; or a function that makes the shift from
            those of other names; or "hidden", to leave the quantity out of a blinded result.
    """

    symbol: str | None = None
    unit: str | None = None
    rank: Literal["headline", "main"] | None = None
    blinding: float | Callable[[HiddenShift], ArrayLike] | Literal["hidden"] | None = None


class Described(abc.ABC):
    """A model whose parameters have symbols, units or a rule for blinding."""

    @abc.abstractmethod
    def quantities(self) -> Mapping[str, Quantity]:
        """Returns their descriptions by name. Names that a fit does not have are passed over."""


class Adaptive:
    """A model with settings whose defaults depend on the table."""

    def for_terms(self, needed: Collection[str]) -> Self:
        """Returns this model with those quantities that further terms need. It is called first."""
        return self

    def for_priors(self, named: Collection[str]) -> Self:
        """Returns this model, given the names in `fix`, `prior` and `gaussian_prior`."""
        return self

    def covariance_file(self, table: Table) -> Path | None:
        """Returns the file of the table's published covariance, for a fit that is given none."""
        return None

    def for_table(self, table: Table, headers: Headers) -> tuple[Self, Headers]:
        """Returns this model and the rest of the setting `columns`, before any is read."""
        return self, headers

    def for_catalogue(self, catalogue: Catalogue) -> Self:
        """Returns this model with the settings decided that depend on the catalogue."""
        return self


Centre = Callable[[Parameters], Array]


class Constrained:
    """A model in which the range or the likely value of a parameter depends on others."""

    def ceilings(self, parameters: Parameters) -> Mapping[str, Array]:
        """Returns upper bounds for some parameters, from others that have none, in pure JAX.

        What is left of the prior is normalised again. Under a uniform prior, NUTS never meets
        such an edge.
        """
        return {}

    def centres(self) -> Mapping[str, Centre]:
        """Returns pure JAX functions that roughly give parameters which the data tie to others.

        Each may use those before it, and others whose ceilings do not depend on them. This
        changes the sampler's coordinates, and so its speed, but not the posterior. It is used only
        if all these parameters have uniform priors. They may have no ceilings.
        """
        return {}

    def ridge_parameter(self) -> str | None:
        """Returns a parameter that the data hardly fix, since others make up for it along a curve.

        If it has one or two free elements, NUTS samples in coordinates that follow the curve. That
        changes its speed, but not the posterior.
        """
        return None


class Weighted(abc.ABC):
    """A model that gives the weights of its species apart from their densities.

    A selection needs that, to normalise each species by its own detected share. `MixtureModel`
    defines all of these methods.
    """

    @abc.abstractmethod
    def all_species(self, data: Data) -> Sequence[str]:
        """Returns `species_names`, and any more that the data call for."""

    @abc.abstractmethod
    def species_log_weights(self, parameters: Parameters, data: Data) -> list[Array]:
        """Returns each species' log-weight, as one number or one for each object, in pure JAX."""

    @abc.abstractmethod
    def species_log_densities(self, parameters: Parameters, data: Data) -> list[Array]:
        """Returns what `log_terms` adds to the weight of each of `all_species`, in pure JAX."""

    @abc.abstractmethod
    def species_from_normals(
        self, parameters: Parameters, normals: Mapping[str, Array], data: Data
    ) -> Sequence[Mapping[str, Array]]:
        """Does what `Model.from_normals` does, for each of `all_species`."""

    @abc.abstractmethod
    def weight_columns(self) -> Sequence[Column]:
        """Returns those of `columns` that only the weights need. Injections come without them."""

    @abc.abstractmethod
    def prepare_injections(self, injections: Catalogue, data: Data) -> Data:
        """Does what `prepare` does, for injections into the survey of `data`, without weights."""

    def component_log_shares(self, parameters: Parameters) -> Sequence[Array]:
        """Returns the log-shares, before selection, of the normals that make up each species.

        `all_species` then lists each one's normals in turn. `species_log_weights` include these.
        """
        return ()

    def weights_hold_in_parent(self) -> bool:
        """Says whether the default of `selection.weights` is "parent"."""
        return False


class Conditional(NamedTuple):
    """A density as exp(`log_rest`) times a normal in one column."""

    log_rest: Array
    mean: Array
    variance: Array


class HasConditionals(abc.ABC):
    """A `Weighted` model that says how its response is normal, which makes limits on it quicker.

    Without this, jbeams finds the same from the slope and curvature of each log-density.
    """

    @abc.abstractmethod
    def conditionals(self, parameters: Parameters, data: Data) -> Sequence[Conditional]:
        """Returns each of `species_log_densities`, split in that way. It must be pure JAX."""


class HasLatents(abc.ABC):
    """A model that integrates out true values, which the setting `latents` draws after a fit."""

    @abc.abstractmethod
    def draw_latents(self, key: Array, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        """Draws each object's true values once, given its measurements, in pure JAX.

        `data["drawn_species"]` has a draw of its column in `log_terms`. Any limits are filled in.
        """


class Axes(NamedTuple):
    """Of a residual plot. `x` is the role of a column, or None for the row of the table."""

    x: str | None = None
    x_label: str = "row of the table"
    y_label: str = "value"


class HasResiduals(abc.ABC):
    """A model whose report shows the fitted relation and the residuals from it."""

    @abc.abstractmethod
    def residuals(self, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        """Returns each object's `fitted` value, `residual` and that one's `error`, in pure JAX.

        A relation may add `x` in place of the column's, `x_error` and `y_error` for the bars, and
        its intrinsic `scatter`, with which it is drawn as a band. An `expected_residual` that is
        not zero is taken off in the bins. `kind` gives each object's place in the data's labels of
        that name, for points that are told apart by their markers.
        """

    def residual_axes(self) -> Axes:
        """Returns what the objects are drawn against, and the labels of the axes."""
        return Axes()


class Reviewing(abc.ABC):
    """A model that knows which of its results deserve a warning."""

    @abc.abstractmethod
    def review_summary(self, summary: pd.DataFrame, data: Data) -> list[str]:
        """Returns warnings about what a fit has found."""
        return []


class SelfSelecting(abc.ABC):
    """A model whose `log_terms` and `simulate` can allow for a selection of their own."""

    @abc.abstractmethod
    def own_selection(self) -> str | None:
        """Returns the setting that has turned it on, if any. No other selection then applies."""

    @abc.abstractmethod
    def detection_limits(
        self, parameters: Mapping[str, Any], data: Data
    ) -> Mapping[str, tuple[float, float]]:
        """Returns each sample's upper limit and the width of its edge, for the report."""


class Range(NamedTuple):
    """Of a cut. An open end is None, and `width` blurs the others."""

    lower: Any
    upper: Any
    width: Any


class HasKeptShares(abc.ABC):
    """A `Weighted` model that knows what the setting `cuts` removes, where jbeams does not."""

    @abc.abstractmethod
    def cut_roles(self) -> Collection[str]:
        """Returns the measured columns for which it knows."""

    @abc.abstractmethod
    def log_kept_shares(
        self, parameters: Parameters, ranges: Mapping[str, Range], data: Data
    ) -> list[Array]:
        """Returns the share of each species' detected objects that is in range, in pure JAX."""


class Quadrature(NamedTuple):
    """All arrays go by node and object.

    Attributes:
        weights: Each node's share of the integral, times any density of its own.
        objects: What stands in `Data.objects` at that node. A measured column may be among them.
    """

    weights: Array
    objects: Mapping[str, Array]


ABUNDANCE = "log_abundance"
"""If a quadrature's weights hold the density of a further column, it is normalised within groups of
objects, which `Data.labels` names under this key. Injections then do not say how common each group
is, so a fit with them has this parameter, by whose exponential the model multiplies its weights."""


class HasQuadrature(abc.ABC):
    """A model with one unknown value for each object, which jbeams integrates out on nodes.

    Its `log_terms` and `simulate` are for data at one node. A selection acts on those, but
    injections are weighted by the whole integral.
    """

    @abc.abstractmethod
    def quadrature_size(self, data: Data) -> int:
        """Returns the number of nodes, or zero if there is nothing to integrate, as at a node."""

    @abc.abstractmethod
    def quadrature(self, parameters: Parameters, data: Data) -> Quadrature:
        """Returns the nodes and their weights. It must be pure JAX."""


PULLS = "simulation_pull"
"""A taught model's parameter: unit normals, which carry the uncertainty of its lessons."""


class Lessons(NamedTuple):
    """A fit of simulations, as a normal about its mode.

    Attributes:
        mean, cov: Of `Learning.lessons`, flattened.
        data: The simulations, as the model prepared them.
    """

    mean: Floats
    cov: Floats
    data: Data


class Learning(abc.ABC):
    """A model that takes the setting `simulations`. They are fitted first, then the catalogue."""

    @abc.abstractmethod
    def for_simulations(self) -> Self:
        """Returns the model that fits them, and reads their true values."""

    @abc.abstractmethod
    def lessons(self, parameters: Parameters) -> Array:
        """Returns that model's unbounded parameters which hold for the catalogue too, in JAX."""

    @abc.abstractmethod
    def taught(self, lessons: Lessons | None) -> Self:
        """Returns this model with what the simulations gave, or with None without it."""


class HasSurrogate(abc.ABC):
    """A costly model, for which NUTS finds its proposals under a cheaper one. That is exact."""

    @abc.abstractmethod
    def surrogate(self) -> Any:
        """Returns a model of the same data and parameters with nearly the same terms, or None."""


class Exchangeable(abc.ABC):
    """A model some of whose species can change places, so that results must choose their labels."""

    @abc.abstractmethod
    def exchangeable_species(self, data: Data) -> Sequence[int]:
        """Returns the places in `species_names` of those that the table does not tell apart.

        jbeams finds out for itself whether priors, fixed values or further terms do.
        """

    @abc.abstractmethod
    def relabelled(self, parameters: Parameters, order: Array, data: Data) -> Parameters:
        """Returns the parameters in which species k is what `order[k]` was, in pure JAX."""

    @abc.abstractmethod
    def labelling_key(self, parameters: Mapping[str, Any]) -> tuple[float, ...]:
        """Returns a key to sort equivalent labellings by. Results show the first."""
