"""What moves the compartments."""
