"""The built-in families, by name."""

from jaxvine.pairs.ali_mikhail_haq import AliMikhailHaq
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.bb1 import BB1
from jaxvine.pairs.bb6 import BB6
from jaxvine.pairs.bb7 import BB7
from jaxvine.pairs.bb8 import BB8
from jaxvine.pairs.clayton import Clayton
from jaxvine.pairs.frank import Frank
from jaxvine.pairs.gaussian import Gaussian
from jaxvine.pairs.gumbel import Gumbel
from jaxvine.pairs.independence import Independence
from jaxvine.pairs.joe import Joe
from jaxvine.pairs.kernel import KernelCopula
from jaxvine.pairs.student_t import StudentT
from jaxvine.pairs.tawn import Tawn

BY_NAME: dict[str, type[AbstractPairCopula]] = {
    "independence": Independence,
    "gaussian": Gaussian,
    "student_t": StudentT,
    "clayton": Clayton,
    "gumbel": Gumbel,
    "frank": Frank,
    "joe": Joe,
    "ali_mikhail_haq": AliMikhailHaq,
    "bb1": BB1,
    "bb6": BB6,
    "bb7": BB7,
    "bb8": BB8,
    "tawn": Tawn,
    "kernel": KernelCopula,
}
GROUPS: dict[str, list[type[AbstractPairCopula]]] = {
    "classic": [Independence, Gaussian, StudentT, Clayton, Gumbel, Frank, Joe],
    "parametric": [family for family in BY_NAME.values() if family is not KernelCopula],
    "all": [*BY_NAME.values()],
}
