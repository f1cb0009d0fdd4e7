"""Arithmetic written as text: parsing it, differentiating it and evaluating it."""
