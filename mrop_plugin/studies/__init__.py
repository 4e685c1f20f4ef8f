"""The simulations of the paper's sections 5 and 6: their design, their running and figures."""
