"""How the posterior of each kind of process is reached with the samplers."""
