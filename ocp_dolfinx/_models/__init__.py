"""Models: from a control to the objective and its derivatives, through a state equation."""
