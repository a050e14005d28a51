"""From the halves of a run's channels to the tensor-to-scalar ratio r."""
