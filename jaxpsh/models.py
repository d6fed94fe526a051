"""The five models by name. Four share `Model`, and differ only in what centers do to risk sets."""

from jaxpsh.core.risk_set import CENTER_ROLES
from jaxpsh.frailty.model import FrailtyModel
from jaxpsh.inference.model import Model

__all__ = ["MODELS", "Model"]

MODELS: dict[str, Model] = dict.fromkeys(CENTER_ROLES, Model()) | {"frailty": FrailtyModel()}
