"""What must hold of an app: the API for properties, the shipped ones, and the monitor that runs them."""
