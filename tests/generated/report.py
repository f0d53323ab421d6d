from dataclasses import dataclass, field

TOLERANCE = 0.01  # of an interval's width


@dataclass
class Report:
    """``short`` and ``moved`` describe each fault at an end that was not marked. ``others`` are more counts."""

    label: str
    ends: int = 0
    marked: int = 0
    others: dict = field(default_factory=dict)
    short: list = field(default_factory=list)
    moved: list = field(default_factory=list)
