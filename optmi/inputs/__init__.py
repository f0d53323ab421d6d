"""The rules for input, shared by every family: data, parameters, targets and options."""
