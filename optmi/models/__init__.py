"""Ready-made models, written with the public interface only."""

from optmi.models.entry import entry_game
from optmi.models.incomplete_entry import incomplete_entry_game
from optmi.models.interval import interval_regressor

__all__ = ["entry_game", "incomplete_entry_game", "interval_regressor"]
