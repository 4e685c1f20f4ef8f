"""The one owner of memory, threads, workers and the disk cache."""
