"""Defines the parts of an experiment: models to train, and trials to measure. Equal ones are run only once."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Size:
    """Sets the budget of a run of the experiments."""

    name: str
    cluster: str  # a testbed
    large: str  # the second testbed, for the encoders
    seeds: int
    episodes: int  # of each training with cMMAC
    episode_frames: int  # at the end of the curriculum
    stages: int  # points on a learning curve, after the untrained one
    clip_frames: int
    clips: int  # for each seed of a trial
    baseline_clips: int  # likewise, against the baselines

    @property
    def encoder_episodes(self) -> int:
        """Of each training of GPG alone, behind greedy dispatch. They cost far less."""
        return 2 * self.episodes


FULL = Size("full", "paper", "large", 5, 120, 12, 10, 12, 6, 10)
QUICK = Size("quick", "paper", "large", 3, 3, 4, 1, 4, 1, 2)
TINY = Size("tiny", "demo", "demo", 2, 1, 2, 1, 2, 1, 1)
SIZES = {size.name: size for size in (FULL, QUICK, TINY)}

RAW = "p4"  # the user's recordings, where there are any
CHANGING = ("p1", "p2", "p3", RAW)


@dataclass(frozen=True)
class Conditions:
    """Sets the cluster, the traffic and the time scales of a training or a trial."""

    large: bool = False
    patterns: tuple[str, ...] = (RAW,)  # one after another
    paced: bool = False  # one dispatch per eAP per slot, under traffic that is light enough for it
    slot_scale: float = 1.0  # times the testbed's slot
    frame_scale: float = 1.0  # times the testbed's slots in a frame
    high_value_nodes: int = 2


@dataclass(frozen=True)
class Training:
    """Describes one `paper` model to train."""

    conditions: Conditions = Conditions()
    policy: str = "paper"
    encoder: str = "gpg"
    balance: float = 1.0
    seed: int = 0


@dataclass(frozen=True)
class Trial:
    """Describes one measurement of a policy."""

    policy: str
    conditions: Conditions = Conditions()
    training: Training | None = None  # of its `paper` model; `kais` always has the shipped weights
    stage: float = 1.0  # how far that training had come
    in_cloud: bool = False  # where dispatch is decided
    learning: bool = False  # cMMAC goes on learning as it runs. GPG has no other run to compare with
    timed: bool = False  # it measures how long decisions take
    many_clips: bool = False
    seed: int = 0


def trial_of(policy: str, conditions: Conditions = Conditions()) -> Trial:
    """If it has a part of the paper's, it is trained under the conditions that it is tried in."""
    return Trial(policy, conditions, Training(conditions, policy) if learns(policy) else None)


def learns(policy: str) -> bool:
    return bool({"paper", "cmmac", "gpg"} & set(policy.split("+")))


def with_seed(trial: Trial, seed: int) -> Trial:
    return replace(trial, seed=seed, training=trial.training and replace(trial.training, seed=seed))
