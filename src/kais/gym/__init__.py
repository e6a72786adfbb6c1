"""Offers the simulator as Gymnasium environments. Importing this package registers them."""

try:
    import gymnasium
except ImportError as error:
    raise ImportError("kais.gym needs Gymnasium: install KaiS with its extra, as in pip install '.[gym]'") from error

from kais.gym.dispatch import DispatchEnv
from kais.gym.orchestration import OrchestrationEnv

__all__ = ["DispatchEnv", "OrchestrationEnv"]

gymnasium.register("kais/Dispatch-v0", "kais.gym:DispatchEnv")
gymnasium.register("kais/Orchestration-v0", "kais.gym:OrchestrationEnv")
