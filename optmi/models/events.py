"""An event study, from its estimates and their variance."""

from optmi.linear.events.study import event_study as event_study
