# The one list of top-level names, for type checkers and for `lazy_loader`.

from . import bayes as bayes
from . import datasets as datasets
from . import diagnostics as diagnostics
from . import dynamics as dynamics
from . import margins as margins
from . import measures as measures
from . import ml as ml
from . import plot as plot
from . import risk as risk
from .core.unconstrained import constrain, unconstrain
from .data.ranks import pseudo_observations
from .data.tables import Table
from .files import (
    from_pyvinecopulib,
    from_r_matrices,
    load,
    save,
    to_pyvinecopulib,
    to_r_matrices,
)
from .fitting.fit import fit
from .fitting.result import FitResult
from .model import AbstractModel
from .models.archimedean.model import ArchimedeanCopula
from .models.belief_net.model import BeliefNet
from .models.factor import FactorCopula
from .models.grouped.model import GroupedVine
from .models.joint.model import JointDistribution
from .models.mixture.model import Mixture
from .models.vine.model import VineCopula
from .models.vine.stack import stack
from .numerics.domains import Domain
from .pairs.ali_mikhail_haq import AliMikhailHaq
from .pairs.base import AbstractPairCopula
from .pairs.bb1 import BB1
from .pairs.bb6 import BB6
from .pairs.bb7 import BB7
from .pairs.bb8 import BB8
from .pairs.clayton import Clayton
from .pairs.frank import Frank
from .pairs.gaussian import Gaussian
from .pairs.gumbel import Gumbel
from .pairs.independence import Independence
from .pairs.joe import Joe
from .pairs.kernel import KernelCopula
from .pairs.student_t import StudentT
from .pairs.tawn import Tawn
from .pairs.user_defined import AbstractArchimedeanCopula, AbstractCdfCopula
from .regression import quantile_regression
from .reporting import FitWarning
from .selection.arcs import prune_arcs
from .selection.factors import select_factors
from .selection.joint.fit_joint import fit_joint
from .selection.market_sector import market_sector
from .selection.mixture.select import select_mixture
from .selection.ranking import rank_families
from .selection.search.search import search
from .selection.select import select
from .structure.edges import Edge
from .structure.lkj import random_correlation
from .structure.structure import VineStructure

__version__: str

__all__ = [
    "BB1",
    "BB6",
    "BB7",
    "BB8",
    "AbstractArchimedeanCopula",
    "AbstractCdfCopula",
    "AbstractModel",
    "AbstractPairCopula",
    "AliMikhailHaq",
    "ArchimedeanCopula",
    "BeliefNet",
    "Clayton",
    "Domain",
    "Edge",
    "FactorCopula",
    "FitResult",
    "FitWarning",
    "Frank",
    "Gaussian",
    "GroupedVine",
    "Gumbel",
    "Independence",
    "Joe",
    "JointDistribution",
    "KernelCopula",
    "Mixture",
    "StudentT",
    "Table",
    "Tawn",
    "VineCopula",
    "VineStructure",
    "constrain",
    "fit",
    "fit_joint",
    "from_pyvinecopulib",
    "from_r_matrices",
    "load",
    "market_sector",
    "prune_arcs",
    "pseudo_observations",
    "quantile_regression",
    "random_correlation",
    "rank_families",
    "save",
    "search",
    "select",
    "select_factors",
    "select_mixture",
    "stack",
    "to_pyvinecopulib",
    "to_r_matrices",
    "unconstrain",
]
