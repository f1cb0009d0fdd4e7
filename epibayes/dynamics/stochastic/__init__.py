"""A system with random counts: its variates, its simulator and its particle filter."""
