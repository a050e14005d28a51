"""From the a_lm of the inputs to weights and a cleaned map, with a module for each domain."""
