"""From a symbolic loop to cached machine code that runs many lanes at once. Knows no ODE."""
