"""One way to print and to plot, and the results that more than one family returns."""
