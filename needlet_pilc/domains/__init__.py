"""Where weights are fitted and applied. A domain is handed its streams and opens no file."""
