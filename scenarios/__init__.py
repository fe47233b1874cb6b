"""Private: scenario files, users' series, generators and bundled examples."""
