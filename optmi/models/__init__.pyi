# The public names. Each is imported when it is first used.
from .entry import entry_game as entry_game
from .events import event_study as event_study
from .incomplete_entry import incomplete_entry_game as incomplete_entry_game
from .interval import interval_regressor as interval_regressor
from .pricing import entry_pricing_game as entry_pricing_game
