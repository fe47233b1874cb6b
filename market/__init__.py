"""Private: the problem's types and the coordination mathematics. Arrays in, arrays out."""
