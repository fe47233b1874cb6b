"""Time series from users' own files: start at `reader.SeriesReader`."""
