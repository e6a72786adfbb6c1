"""Tells a message of experience that was sent again, as it is when its answer was lost."""

import math

from kais.v1.trainer_pb2 import SendExperienceRequest


class Repeats:
    """Remembers each sender's last message. Beyond `most_senders`, it forgets the one that has been silent longest."""

    def __init__(self, most_senders: float = math.inf) -> None:
        self._most_senders = most_senders
        self._sequences: dict[int, int] = {}  # by sender, the one that was last heard from at the end

    def seen_before(self, experience: SendExperienceRequest) -> bool:
        """Note the message. One that names no sender is always new."""
        last = self._sequences.pop(experience.sender, -1)
        self._sequences[experience.sender] = max(last, experience.sequence)
        if len(self._sequences) > self._most_senders:
            del self._sequences[next(iter(self._sequences))]
        return bool(experience.sender) and experience.sequence <= last
