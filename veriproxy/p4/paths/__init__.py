"""Compares the paths that packets record in their MRI option with the paths that the model gives them."""
