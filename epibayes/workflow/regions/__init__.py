"""One model fitted to every region of a long table, week after week."""
