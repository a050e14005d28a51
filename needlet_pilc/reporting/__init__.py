"""The HTML reports of results and studies, and their plots."""
