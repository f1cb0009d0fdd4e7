"""What would happen otherwise: counterfactuals, surfaces, sensitivity, control and beds."""
