"""Control variates for the event simulator: martingales, whose mean is exactly 0 under any law."""
