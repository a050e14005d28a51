"""What every layer shares: errors, streams, threads and progress."""
