"""One reader of text, and the beams, bandpasses, catalogues and instruments that rest on it."""
