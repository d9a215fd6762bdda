"""One reader for each mesh format, and what they share."""
