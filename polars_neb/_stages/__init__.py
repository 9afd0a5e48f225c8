"""The parts of the model. Each learns a state of its own, and adds its part to the rows."""
