"""The constants that steer the method. Lengths are in units of each variable's scale."""

from dataclasses import dataclass


@dataclass
class Tuning:
    first_step: float = 0.1
    first_radius: float = 0.5
    shortest: float = 0.2
    longest: float = 5.0
    steps_power: float = 0.67
    spread: float = 0.15
    follow: float = 0.6
    shrink: float = 0.4
    poor: float = 0.7
    stretch: float = 0.15
    flattest: float = 1e-4
    weak: float = 0.1
    passes: int = 4
    learning: int = 3
    doubt: float = 1.0
    forget: float = 0.3
    prior: tuple[float, ...] = (1.0, 0.3, 0.1, 0.03, 0.01, 0.3, 0.1, 1e-12)
    remainder: float = 1e-4
    most_points: int = 150
    most_numbers: int = 2_000_000
    target: float = 1.0
    grow: float = 3.0
    extra: int = 16
    claim: float = 30.0
    polish: float = 10.0
    patience: int = 4


TUNING = Tuning()
