"""From a text file, a sheet or a frame to columns with a meaning."""
