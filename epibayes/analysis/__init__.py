"""What follows from a study and its draws: summaries, checks, comparisons and scenarios."""
