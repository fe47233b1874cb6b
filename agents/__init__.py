"""Private: device models, and the nodes as state machines with no I/O."""
