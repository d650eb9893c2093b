"""Which estimator knows the structure of a model of copula data."""

from jaxvine.core.model import AbstractModel
from jaxvine.fitting.belief_net import BeliefNetEstimator
from jaxvine.fitting.estimator import Estimator
from jaxvine.fitting.factor import FactorEstimator
from jaxvine.fitting.vine import VineEstimator
from jaxvine.models.belief_net.model import BeliefNet
from jaxvine.models.factor import FactorCopula
from jaxvine.models.vine.model import VineCopula

_ESTIMATORS = {
    VineCopula: VineEstimator,
    FactorCopula: FactorEstimator,
    BeliefNet: BeliefNetEstimator,
}


def copula_estimator(
    model: AbstractModel, method: str, max_steps: int, progress: bool | None
) -> Estimator:
    """The model's own, or else that which serves any model."""
    own = (estimator for family, estimator in _ESTIMATORS.items() if isinstance(model, family))
    return next(own, Estimator)(method, max_steps, progress)
