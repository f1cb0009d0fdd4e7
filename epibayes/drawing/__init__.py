"""What every plot is made of: colours, axes, fonts and bands. It knows nothing of studies."""
