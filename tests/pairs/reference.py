"""The log-likelihood of any model with any features, in NumPy and SciPy alone."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special, stats

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(96)
HALF_NORMAL = 4.5 * (_NODES + 1), 9 * _NODE_WEIGHTS * stats.norm.pdf(4.5 * (_NODES + 1))
EXPONENTIAL = 12 * (_NODES + 1), 12 * _NODE_WEIGHTS * np.exp(-12 * (_NODES + 1))


@dataclass
class Species:
    """A normal, plus `along` times a latent number that is given by its nodes and their weights.

    `mean`, `cov` and `along` are nested lists, whose entries are numbers or go by object. `factor`
    is a function of the measured values, for a model's own selection.
    """

    weight: object
    mean: list
    cov: list
    along: list | None = None
    latent: tuple = (np.zeros(1), np.ones(1))
    factor: object = lambda values: 1

    def moments(self, count):
        """Means by node, object and column; covariances by object."""

        def stacked(entries):
            return np.stack([np.broadcast_to(entry, count) for entry in entries], axis=-1)

        along = stacked(self.along or [0] * len(self.mean))
        cov = np.stack([stacked(row) for row in self.cov], axis=-1)
        return stacked(self.mean) + self.latent[0][:, None, None] * along, cov

    def density(self, values):
        means, cov = self.moments(len(values))
        chi2 = np.einsum("qni,nij,qnj->qn", values - means, np.linalg.inv(cov), values - means)
        normal = np.exp(-chi2 / 2) / np.sqrt(np.linalg.det(2 * np.pi * cov))
        return self.latent[1] @ normal * self.factor(values)

    def share(self, offsets, limit, kept):
        """That is measured below a limit, and with its first column inside the range `kept`."""
        means, cov = self.moments(len(offsets))
        means, sd = means - offsets, np.sqrt(cov[:, 0, 0])
        low, high = kept or (-np.inf, np.inf)
        if limit is not None and not limit.width and not any(limit.along[1:]):
            high, limit = min(high, limit.edge), None
        ends = [np.clip((end - means[..., 0]) / sd, -9, 9)[..., None] for end in (low, high)]
        first = ends[0] + (ends[1] - ends[0]) * (_NODES + 1) / 2
        mass = stats.norm.pdf(first) * (ends[1] - ends[0]) / 2 * _NODE_WEIGHTS
        if limit is None:
            return self.latent[1] @ mass.sum(axis=-1)
        along = np.array(limit.along)
        variance, slope = along @ cov @ along + limit.width**2, cov[:, 0] @ along / sd
        if kept is None:
            return self.latent[1] @ special.ndtr((limit.edge - means @ along) / np.sqrt(variance))
        centre = (means @ along)[..., None] + slope[:, None] * first
        passing = special.ndtr((limit.edge - centre) / np.sqrt(variance - slope**2)[:, None])
        return self.latent[1] @ (mass * passing).sum(axis=-1)


@dataclass
class Limit:
    """Objects are detected below `edge`, in the combination `along` of the measured columns."""

    edge: float
    along: tuple
    width: float = 0.0

    def passing(self, values):
        margin = self.edge - values @ self.along
        return special.ndtr(margin / self.width) if self.width else margin >= 0


@dataclass
class Survey:
    """Each feature sets some of these fields. `offsets` and `shared` go by row of the table."""

    limit: Limit | None = None
    injections: tuple | None = None
    in_parent: bool = False
    ranges: dict = field(default_factory=dict)
    corrects_cuts: bool = True
    offsets: object = 0.0
    shared: object = None
    log_others: float = 0.0

    def log_likelihood(self, species_of, roles, table):
        """At zero for the coefficient of any `shared` error."""
        offsets = np.broadcast_to(self.offsets, (len(table), len(roles)))[self._inside(table)]
        table = table[self._inside(table)]
        values, species = table[roles].to_numpy(), species_of(table)
        kept = self.ranges.get(roles[0]) if self.corrects_cuts else None
        weights = np.array([np.broadcast_to(s.weight, len(table)) for s in species])
        terms = weights * [s.density(values + offsets) for s in species]
        if not (self.limit or self.injections or kept):
            return np.log(terms.sum(axis=0)).sum() + self.log_others

        def shares(kept):
            if self.injections is None:
                return np.array([s.share(offsets, self.limit, kept) for s in species])
            return np.transpose([self._injected(species_of, roles, o, kept) for o in offsets])

        if not self.in_parent and (self.limit or self.injections):
            terms, weights = terms / shares(None), weights / shares(None)
        passing = self.limit.passing(values) if self.limit else 1
        each = passing * terms.sum(axis=0) / np.sum(weights * shares(kept), axis=0)
        return np.log(each).sum() + self.log_others

    def with_shared(self, coefficient):
        return replace(self, offsets=self.offsets + coefficient * self.shared)

    def _inside(self, table, but=None):
        inside = np.ones(len(table), bool)
        for role, ends in self.ranges.items():
            inside &= table[role].between(*ends).to_numpy() | (role == but)
        return inside

    def _injected(self, species_of, roles, offset, kept):
        table, count = self.injections
        table = table[self._inside(table, but=None if kept else roles[0])]
        values, inverse = table[roles].to_numpy() + offset, np.exp(-table["log_q"].to_numpy())
        return [s.density(values) @ inverse / count for s in species_of(table)]
