"""A violation as the user gets it: shortened, drawn, saved and replayed."""
