"""What a run of jumps reports to the optimizer that drives it."""

from dataclasses import dataclass


@dataclass
class Progress:
    accepted: int = 0
    rejected: int = 0
    doubtful: bool = False  # the loss behaves as if it were noisy
    interrupted: bool = False  # the jumps have stopped paying, so the wrapped optimizer takes over
    constrained: bool = False  # the caller changes the parameters between steps

    def count(self, kept: bool) -> None:
        self.accepted += kept
        self.rejected += not kept
