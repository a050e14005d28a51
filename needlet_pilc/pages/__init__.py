"""What every HTML page is built from: its frame, its pictures and the style of its plots."""
