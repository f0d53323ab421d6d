"""Moment inequalities: tests, projections and the misspecification index."""
