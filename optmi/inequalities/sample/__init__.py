"""The standardised moments at any theta, in the sample and in its resamples, as numbers and in Pyomo."""
