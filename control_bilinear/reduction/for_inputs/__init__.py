"""Model reduction for a given range or recordings of the inputs, judged by simulated errors."""
